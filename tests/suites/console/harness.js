// The real binary, and Chromium tabs that fail their test on a script error or a request to elsewhere.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { get } from "node:http";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const PATIENCE = 60_000;

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"],
});
after(() => browser.close());

export async function waitFor(look) {
  const deadline = Date.now() + PATIENCE;
  for (;;) {
    const found = await look();
    if (found) return found;
    assert.ok(Date.now() < deadline, `waited in vain for ${look}`);
    await sleep(50);
  }
}

export class Tenantry {
  output = "";

  static async start(...parameters) {
    const node = new Tenantry();
    node.process = spawn(process.env.TENANTRY, parameters);
    process.once("exit", () => node.process.kill("SIGKILL"));
    for (const stream of [node.process.stdout, node.process.stderr]) stream.on("data", (text) => (node.output += text));
    node.address = await node.printed(/(?<!admin )listening on (http:\S+)\n/);
    node.admin = await node.printed(/admin listening on (\S+)\n/);
    return node;
  }

  printed(pattern) {
    return waitFor(() => {
      assert.equal(this.process.exitCode, null, this.output);
      return this.output.match(pattern)?.[1];
    });
  }

  /** Resolves to the status and the body. */
  async visit(host, headers = {}) {
    const [response] = await once(get(this.address, { agent: false, headers: { host, ...headers } }), "response");
    return [response.statusCode, (await response.toArray()).join("")];
  }

  async stop() {
    if (this.process.kill("SIGKILL")) await once(this.process, "exit");
  }
}

export function inTab(name, work) {
  test(name, async (context) => {
    const profile = await browser.newContext({ viewport: { width: 1200, height: 760 } });
    context.after(() => profile.close());
    profile.setDefaultTimeout(PATIENCE);
    const page = await profile.newPage();
    const [faults, origins] = [[], new Set()];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("request", (request) => origins.add(new URL(request.url()).origin));
    // The API's refusals are logged as errors too, but the page handles them.
    page.on("console", (line) => line.type() === "error" && !line.location().url.includes("/v1/") && faults.push(line.text()));
    try {
      await work(page);
    } finally {
      const { SCREENSHOTS } = process.env;
      if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${name.replaceAll(/\W+/g, "-")}.png` });
    }
    assert.deepEqual(faults, []);
    assert.deepEqual([...origins], [new URL(page.url()).origin]);
  });
}

export const card = (page, name) => page.getByRole("region", { name, exact: true });
export const press = (within, name) => within.getByRole("button", { name, exact: true }).click();
export const follow = (within, name) => within.getByRole("link", { name, exact: true }).click();
export const shows = (within, text) => within.getByText(text).first().waitFor();
export const fitsItsWindow = (page) => page.evaluate(() => document.documentElement.scrollWidth <= innerWidth);
