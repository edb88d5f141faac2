// An operator at work on a node whose tenants are in Postgres.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { after } from "node:test";

import { Tenantry, card, fitsItsWindow, follow, inTab, press, shows, waitFor } from "./harness.js";

const LANDLORD = `${process.env.POSTGRES_URL}/postgres`;
const TOKEN = "an-admin-token-for-tests";
const MARKUP = `<b id="injected">Tom & "Jerry"</b>`;

const sql = (statements) => execFileSync("psql", ["-Xq", "-v", "ON_ERROR_STOP=1", "-c", statements, LANDLORD]);
const [app, authority] = [await listen(), await listen()];

async function listen() {
  const server = createServer((request, response) => response.end("hello")).listen(0, "127.0.0.1");
  await once(server.unref(), "listening");
  return server;
}

async function serve(admin = "127.0.0.1:0") {
  const config = `
    server = { listen = ["127.0.0.1:0"], workers = 1 }
    admin = { listen = "${admin}", token = "${TOKEN}" }
    landlord.url = "${LANDLORD}"
    tenancy.base_domains = ["example.test"]
    upstreams.default.servers = ["http://127.0.0.1:${app.address().port}"]
    bootstrappers = [
      { type = "database", dsn = "postgres://app:hunter2@db.internal/tenant_{id}" },
      { type = "header", name = "X-Tenant-Motto", value = "{settings.motto}" },
    ]

    [tls]
    listen = ["127.0.0.1:0"]
    # This server speaks no TLS, so every order fails.
    acme.directory = "https://127.0.0.1:${authority.address().port}/directory"
    acme.agree_to_terms = true
    acme.storage_key = "${"5a".repeat(32)}"`;
  writeFileSync("tenantry.toml", config);
  execFileSync(process.env.TENANTRY, ["landlord", "setup"]);
  return Tenantry.start("serve");
}

let node = await serve();
after(() => node.stop());
sql(`
  INSERT INTO tenantry.tenants (id, name) SELECT 'shop-' || n, 'Shop ' || n FROM generate_series(10000, 14999) n;
  INSERT INTO tenantry.tenants (id, name, plan, settings) VALUES
    ('acme', 'Acme', NULL, '{"motto": "Beep", "mail": {"password": "hunter2"}}'),
    ('odd', '${MARKUP} ' || repeat('w', 200), NULL, jsonb_build_object('motto', '${MARKUP}', '${MARKUP}', 1));
  INSERT INTO tenantry.domains VALUES ('roadrunner.test', 'acme', true)`);
await waitFor(async () => (await node.visit("roadrunner.test"))[0] === 200);

async function open(page, place) {
  await page.goto(`${node.admin}/#token=${TOKEN}`);
  await follow(page, "Overview");
  await page.goto(`${node.admin}/#/${place}`);
}

inTab("tenants are searched by name and domain, and paged", async (page) => {
  await open(page, "tenants");
  await shows(page, "5,002 found");
  await page.getByLabel("Search").fill("ROADRUNNER");
  await shows(page, /^1 found/);
  await follow(page, "acme");
  await shows(card(page, "Domains"), "roadrunner.test");
  await page.goBack();
  assert.equal(await page.getByLabel("Search").inputValue(), "ROADRUNNER");
  await page.getByLabel("Status").selectOption("suspended");
  await shows(page, "No tenant matches");
  await page.getByLabel("Status").selectOption("active");
  await page.getByLabel("Search").fill("shop 123");
  await shows(page, "100 found");
  await follow(page, "Next page");
  await shows(page, "shop-12350");
  assert.equal(await page.getByText(/shop-12349|Next page/).count(), 0);
});

inTab("a tenant shows its masked context, its own events and others' changes", async (page) => {
  await open(page, "tenants?id=acme");
  await shows(card(page, "Context"), "postgres://app:***@db.internal/tenant_acme");
  await shows(card(page, "Live events"), /^live$/);
  await node.visit("odd.example.test", { "x-request-id": "not-this" });
  await node.visit("roadrunner.test", { "x-request-id": "but-this" });
  await shows(card(page, "Live events"), "but-this");
  assert.doesNotMatch(await page.content(), /hunter2|not-this/);
  sql("UPDATE tenantry.tenants SET name = 'Acme Anvils' WHERE id = 'acme'");
  await shows(page.getByRole("heading"), "Acme Anvils");
});

inTab("a domain shows why it has no certificate", async (page) => {
  await open(page, "tenants?id=acme");
  await waitFor(async () => {
    await page.reload();
    return /roadrunner\.test primary(pending|failing) \S/.test(await card(page, "Domains").textContent());
  });
});

inTab("a tenant is suspended or taken down only once that is confirmed", async (page) => {
  const [dialog, visit] = [page.getByRole("dialog"), () => node.visit("acme.example.test")];
  await open(page, "tenants?id=acme");
  await press(page, "Suspend");
  await press(dialog, "Cancel");
  await press(page, "Take down");
  assert.equal((await visit())[0], 200);
  await dialog.getByLabel("Message").fill("Back at noon");
  await page.keyboard.press("Enter");
  await shows(page, /^maintenance$/);
  assert.match((await visit()).join(), /^503,.*Back at noon/);
  await press(page, "Bring up");
  await shows(page, /^active$/);
  await press(page, "Suspend");
  await press(dialog, "Suspend");
  await shows(page, /^suspended$/);
  assert.equal((await visit())[0], 403);
  await press(page, "Resume");
  await shows(page, /^active$/);
  assert.equal((await visit())[0], 200);
  await press(page, "Take down");
});

inTab("tenants' text stays text", async (page) => {
  const check = async (within, text) => {
    await shows(within, text);
    assert.equal(await page.locator("#injected, b").count(), 0);
    assert.ok(await fitsItsWindow(page));
  };
  await open(page, "tenants?search=odd");
  await check(page.getByRole("table"), MARKUP);
  await follow(page, "odd");
  await check(page.getByRole("heading"), MARKUP);
  await check(card(page, "Record"), "</b>");
  await check(card(page, "Context"), MARKUP);
  await shows(card(page, "Live events"), /^live$/);
  await node.visit("odd.example.test", { "x-request-id": "<b>id</b>" });
  await check(card(page, "Live events"), "<b>id</b>");
});

inTab("an unknown tenant, or one that cannot boot, says so", async (page) => {
  await open(page, "tenants?id=no%2Fbody");
  await page.getByRole("alert").waitFor();
  sql("INSERT INTO tenantry.tenants (id, dsn) VALUES ('broken', 'no URL')");
  await page.goto(`${node.admin}/#/tenants?id=broken`);
  await shows(page, /^invalid$/);
  await shows(page.getByRole("alert"), "must be a URL");
});

inTab("health follows an upstream that stops and a node that restarts", async (page) => {
  await open(page, "");
  const check = (name) => card(page, "Health").getByRole("listitem").filter({ hasText: name });
  await shows(check("Landlord"), /^up$/);
  await shows(check("Upstream default"), /^up$/);
  await shows(check(`:${new URL(node.address).port}`), /^up$/);
  await node.stop();
  await shows(page.getByRole("alert"), "does not answer");
  node = await serve(new URL(node.admin).host);
  await page.getByRole("alert").waitFor({ state: "hidden" });
  await once(app.close(), "close");
  assert.equal((await node.visit("acme.example.test"))[0], 502);
  await shows(check("Upstream default"), /^down$/);
  await shows(card(page, "Failing tenants"), "acme");
});
