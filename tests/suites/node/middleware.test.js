// The middleware and the context, on a real HTTP server.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import test from "node:test";
import { setImmediate } from "node:timers/promises";
import express from "express";
import { Tenant, currentTenant, currentTenantOrNull, onClear, runAs, tenantMiddleware } from "tenantry";
import { asTenant, tenantHeaders } from "tenantry/testing";

import { KEY, send, waitFor } from "./deployment.js";

const VECTORS = JSON.parse(readFileSync(`${process.env.ROOT}/tests/signature-vectors.json`));

async function serve(t, keys, handler) {
  const server = express().use(tenantMiddleware({ keys }), handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

function show(request, response) {
  const tenant = currentTenantOrNull();
  response.json({ id: tenant?.id, from: tenant?.get("X-Tenant-Mail-From"), region: tenant?.get("X-Region") });
}

for (const { name, keys, now, headers, valid } of VECTORS) {
  test(`vector: ${name}`, async (t) => {
    t.mock.method(Date, "now", () => now * 1000);
    const bytes = Object.entries(headers).map(([key, value]) => [key, Buffer.from(value).toString("latin1")]);
    const { status, body } = await send(await serve(t, keys, show), Object.fromEntries(bytes), {});
    const expected = valid ? [200, "acme", headers["x-tenant-mail-from"]] : [403, undefined, undefined];
    assert.deepEqual([status, body.id, body.from], expected);
  });
}

test("without keys a context still needs one id", async (t) => {
  const url = await serve(t, [], show);
  assert.deepEqual((await send(url, { "x-tenant-id": "acme" })).body, { id: "acme" });
  assert.deepEqual((await send(url, {})).body, {});
  assert.equal((await send(url, { "x-tenant-id": ["acme", "globex"] })).status, 403);
  assert.equal((await send(url, { "x-tenant-db-dsn": "postgres:///acme" })).status, 403);
});

test("only a signed header of the user's own is part of the tenant", async (t) => {
  const url = await serve(t, [KEY], show);
  const headers = { "X-Region": "eu" };
  assert.equal((await send(url, tenantHeaders("acme", { key: KEY, headers }))).body.region, "eu");
  assert.deepEqual((await send(url, { ...tenantHeaders("acme", { key: KEY }), ...headers })).body, { id: "acme" });
});

test("keys that would protect nothing are refused", () => {
  for (const options of [undefined, {}, { keys: KEY }, { keys: [undefined] }, { keys: ["short"] }]) {
    assert.throws(() => tenantMiddleware(options), /32 bytes/);
  }
});

test("a body that arrives late is read for its tenant", async (t) => {
  const url = await serve(t, [], (request, response) => {
    response.flushHeaders();
    request.on("end", () => response.end(currentTenantOrNull()?.id ?? "no one")).resume();
  });
  const request = http.request(url, { method: "POST", headers: tenantHeaders("acme") });
  request.write("early");
  const [response] = await once(request, "response");
  request.end("late");
  assert.equal(String(await once(response, "data")), "acme");
});

for (const ending of ["an answer", "an exception", "a client that leaves a stream"]) {
  test(`clean-ups run in reverse after ${ending}`, async (t) => {
    t.mock.method(console, "error", () => {});
    const cleared = [];
    const url = await serve(t, [], (request, response) => {
      for (const name of ["first", "second"]) onClear(() => cleared.push(`${name} ${currentTenant().id}`));
      if (ending === "an exception") throw new Error("as asked");
      response[ending === "an answer" ? "end" : "write"]("hello");
    });
    const [response] = await once(http.get(url, { headers: tenantHeaders("acme") }), "response");
    response.destroy();
    await waitFor(() => cleared.length === 2);
    assert.deepEqual(cleared, ["second acme", "first acme"]);
  });
}

test("a handler whose client hangs up keeps its tenant until it answers", async (t) => {
  const seen = [];
  const url = await serve(t, [], async (_, response) => {
    onClear(() => seen.push("cleared"));
    request.destroy();
    await once(response, "close");
    await setImmediate();
    seen.push(currentTenantOrNull()?.id);
    response.json({});
  });
  const request = http.get(url, { headers: tenantHeaders("acme") }).on("error", () => {});
  await waitFor(() => seen.length === 2);
  assert.deepEqual(seen, ["acme", "cleared"]);
});

test("work that outlives its scope has no tenant, unless it was given one", async () => {
  const later = () => setImmediate().then(() => currentTenantOrNull()?.id);
  const started = await asTenant("acme", () => [later(), runAs(currentTenant(), later)]);
  assert.deepEqual(await Promise.all(started), [undefined, "acme"]);
});

test("a failing clean-up stops no other, and the outer tenant returns", async (t) => {
  const warn = t.mock.method(process, "emitWarning", () => {});
  const cleared = [];
  await asTenant("acme", async () => {
    await asTenant("globex", () => {
      onClear(() => cleared.push("globex"));
      onClear(() => Promise.reject(new Error("as asked")));
    });
    assert.deepEqual([currentTenant().id, cleared, warn.mock.callCount()], ["acme", ["globex"], 1]);
  });
});

test("a tenant from the environment keeps its secrets and names what it lacks", () => {
  assert.equal(Tenant.fromEnvironment(), null);
  Object.assign(process.env, { TENANT_ID: "acme", TENANT_DB_DSN: "postgres://app:secret@db/acme" });
  const tenant = Tenant.fromEnvironment();
  assert.equal(tenant.get("X-Tenant-DB-DSN"), process.env.TENANT_DB_DSN);
  assert.equal(JSON.stringify(tenant), '{"id":"acme"}');
  assert.throws(() => tenant.require("X-Tenant-Queue"), /acme has no X-Tenant-Queue/);
});
