// The bounds of TenantPools, against Postgres.

import assert from "node:assert/strict";
import test from "node:test";
import { TenantPools } from "tenantry/pg";
import { asTenant } from "tenantry/testing";

import { sql, waitFor } from "./deployment.js";

function poolsFor(t, options) {
  const pools = new TenantPools({ idleTimeoutMillis: 0, connectionTimeoutMillis: 120_000, ...options });
  t.after(() => pools.end());
  return pools;
}

function inside(id, work, database = "postgres") {
  const dsn = `${process.env.POSTGRES_URL}/${database}?options=-c%20tenantry.tenant_id%3D${id}`;
  return asTenant(id, work, { "X-Tenant-DB-DSN": dsn });
}

async function scopeOf(pools) {
  return (await pools.query("SELECT current_setting('tenantry.tenant_id') AS id")).rows[0].id;
}

test("many tenants share few connections, and each gets its own scope", async (t) => {
  const pools = poolsFor(t, { maxPools: 3, max: 2, application_name: "bounded" });
  let [held, mostHeld] = [0, 0];
  const ids = Array.from({ length: 60 }, (_, number) => `t${Math.floor(number / 3) % 10}`);
  const work = async () => {
    const client = await pools.connect();
    mostHeld = Math.max(mostHeld, (held += 1));
    const id = await scopeOf(client);
    held -= 1;
    client.release();
    return id;
  };
  assert.deepEqual(await Promise.all(ids.map((id) => inside(id, work))), ids);
  assert.ok(mostHeld <= 6, `${mostHeld} clients were out at once`);
  const open = "SELECT pid FROM pg_stat_activity WHERE application_name = 'bounded'";
  await waitFor(async () => (await sql("postgres", open)).length <= 6);
});

test("a busy tenant cannot keep another from a pool", async (t) => {
  const pools = poolsFor(t, { maxPools: 1 });
  let served;
  const busy = Array.from({ length: 4 }, () =>
    inside("acme", async () => {
      while (!served) await scopeOf(pools);
    }),
  );
  served = await inside("globex", () => scopeOf(pools)).catch(String);
  await Promise.all(busy);
  assert.equal(served, "globex");
});

test("waiting is bounded in number and in time, and takes no pool that is in use", async (t) => {
  const pools = poolsFor(t, { maxPools: 1, maxWaiting: 1, connectionTimeoutMillis: 3000 });
  await inside("acme", async () => {
    const client = await pools.connect();
    const waiting = inside("globex", () => scopeOf(pools));
    await assert.rejects(scopeOf(pools), /already wait/);
    await assert.rejects(waiting, /Raise maxPools/);
    assert.equal(await scopeOf(client), "acme");
  });
  assert.equal(await inside("globex", () => scopeOf(pools)), "globex");
});

test("a tenant follows its DSN, and a broken one frees its pool", async (t) => {
  const pools = poolsFor(t, { maxPools: 1 });
  assert.equal(await inside("acme", () => scopeOf(pools)), "acme");
  await assert.rejects(inside("acme", () => scopeOf(pools), "missing"), /does not exist/);
  await assert.rejects(inside("globex", () => pools.query("nonsense")), /syntax error/);
  assert.equal(await inside("acme", () => scopeOf(pools)), "acme");
});

test("a connection that the server ends takes nothing else with it", async (t) => {
  const pools = poolsFor(t, { application_name: "ended" });
  await inside("acme", async () => {
    const client = await pools.connect();
    await scopeOf(pools);
    const ended = new Promise((resolve) => client.once("end", resolve));
    await sql("postgres", "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'ended'");
    await ended;
    await assert.rejects(scopeOf(client), /not queryable/);
    assert.equal(await waitFor(() => scopeOf(pools).catch(() => null)), "acme");
  });
});

test("there is no database to fall back to", async (t) => {
  const pools = poolsFor(t);
  await assert.rejects(scopeOf(pools), { name: "NoTenantError" });
  await assert.rejects(asTenant("acme", () => scopeOf(pools)), { name: "MissingHeaderError" });
});
