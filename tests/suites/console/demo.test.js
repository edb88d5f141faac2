// What a newcomer sees after `tenantry demo`.

import assert from "node:assert/strict";
import { after } from "node:test";

import { Tenantry, card, fitsItsWindow, follow, inTab, press, shows, waitFor } from "./harness.js";

const demo = await Tenantry.start("demo", "--listen", "127.0.0.1:0");
after(() => demo.stop());
const link = await demo.printed(/(\S+#token=\S+)\n/);

inTab("the printed address opens an overview with something to show", async (page) => {
  await page.goto(link);
  await shows(card(page, "Busiest tenants"), "acme");
  await shows(card(page, "Failing tenants"), "hooli");
  await shows(card(page, "Health"), "Upstream default");
  for (const name of ["Traffic", "Errors", "Latency"]) {
    const line = card(page, name).locator(".line").first();
    await waitFor(() => line.evaluate((path) => path.getBBox().width > 10 && path.getBBox().y < 100));
  }
  assert.equal(page.url(), `${demo.admin}/#/`);
});

inTab("a refresh keeps the keyboard's place", async (page) => {
  await page.goto(link);
  const failing = card(page, "Failing tenants").getByRole("link", { name: "hooli" });
  await failing.focus();
  const before = await card(page, "Requests").textContent();
  await waitFor(async () => (await card(page, "Requests").textContent()) !== before);
  await page.keyboard.press("Enter");
  await shows(card(page, "Domains"), "shop.hooli.test");
});

inTab("a wrong token is refused, and signing out forgets the right one", async (page) => {
  await page.goto(`${demo.admin}/#/tenants`);
  for (const [token, refusal] of [["wrong", "was refused"], ["pässwörd…", "only ASCII"]]) {
    await page.getByLabel("Admin token").fill(token);
    await press(page, "Sign in");
    await shows(page, refusal);
  }
  await page.getByLabel("Admin token").fill(` ${link.split("=")[1]} `);
  await press(page, "Sign in");
  await page.reload();
  await shows(page, "6 found");
  await press(page, "Sign out");
  await page.reload();
  await shows(page, "Admin token");
});

inTab("a URL is explained", async (page) => {
  await page.goto(link);
  await follow(page, "Explain");
  const explain = async (url, headers = "") => {
    await page.getByLabel("URL", { exact: true }).fill(url);
    await page.getByLabel("Headers").fill(headers);
    await press(page, "Explain");
  };
  await explain("initech.localhost");
  await shows(card(page, "Outcome"), "403 tenant_suspended");
  await explain("localhost", "no colon");
  await shows(page.getByRole("alert"), "Name: value");
  await explain("http://localhost/a?b=1&c", "Accept: */*\n\nX-Tenant-ID: globex\n");
  await shows(card(page, "Outcome"), "/a?b=1&c");
  await shows(card(page, "Context"), "postgres://app:***@eu.db.internal:5432/tenant_globex");
});

inTab("the newest hundred events are shown", async (page) => {
  await page.goto(link);
  await follow(page, "Events");
  const rows = card(page, "Live events").locator("tbody tr");
  await waitFor(async () => (await rows.count()) === 100);
  const oldest = await rows.last().textContent();
  await waitFor(async () => (await rows.last().textContent()) !== oldest);
  assert.equal(await rows.count(), 100);
});

inTab("more tabs than the browser has connections can be open", async (page) => {
  for (let tab = page, opened = 0; opened < 7; tab = await page.context().newPage(), opened += 1) {
    await tab.goto(link);
    await follow(tab, "Tenants");
    await follow(tab, "initech");
    await shows(card(tab, "Live events"), /^live$/);
    // Without a window, no tab is ever behind another.
    await tab.evaluate(() => Object.defineProperty(document, "hidden", { value: true }));
  }
  await shows(card(page, "Live events"), "reconnecting");
});

inTab("a tenant of the config file cannot be suspended, and the page says why", async (page) => {
  await page.goto(link);
  await follow(card(page, "Busiest tenants"), "globex");
  await press(page, "Suspend");
  await press(page.getByRole("dialog"), "Suspend");
  await shows(page.getByRole("alert"), "[[tenants]]");
  assert.equal((await demo.visit("globex.localhost"))[0], 200);
});

inTab("the pages fit a phone", async (page) => {
  await page.setViewportSize({ width: 375, height: 760 });
  await page.emulateMedia({ colorScheme: "dark" });
  await page.goto(link);
  for (const [place, text] of [["tenants", "found"], ["explain", "Headers"], ["tenants?id=globex", "tenant_resolved"], ["", "hooli"]]) {
    await page.goto(`${demo.admin}/#/${place}`);
    await shows(page, text);
    assert.ok(await fitsItsWindow(page), place);
  }
});

inTab("certificate events show their domain and what became of it", async (page) => {
  const common = { time: "2027-01-15T08:00:00.000Z", tenant: "acme", request_id: null, domain: "acme.test" };
  const body = [
    { event: "certificate_issued", expires_at: "2027-04-15T08:00:00Z" },
    { event: "certificate_failed", reason: "dns", error: "no such host", next_attempt: "2027-01-15T08:05:00Z" },
  ].map((fields) => `data: ${JSON.stringify({ ...common, ...fields })}\n\n`);
  await page.route("**/v1/events", (route) => route.fulfill({ contentType: "text/event-stream", body: body.join("") }));
  await page.goto(link);
  await follow(page, "Events");
  await shows(card(page, "Live events"), "acme.test, valid until 2027-04-15T08:00:00Z");
  await shows(card(page, "Live events"), "acme.test: no such host; next attempt at 2027-01-15T08:05:00Z");
});
