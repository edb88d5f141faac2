// Decides whether context headers came from the proxy.

import { createHmac, timingSafeEqual } from "node:crypto";

import { ID, PREFIX, Tenant } from "./tenant.js";

export const SIGNATURE = "x-tenant-signature";
const FORMAT = /^v=1;expires=([0-9]{1,19});headers=([^;]+);mac=([0-9a-f]{64})$/;
const SHORTEST_KEY = 32;

/** Context headers that cannot be trusted. The message holds none of their values. */
export class InvalidContextError extends Error {
  name = "InvalidContextError";
}

/** Accepts a context signed with any of its keys; with no keys, signed or not. */
export class Verifier {
  /** @type {string[]} */
  #keys;

  /** @param {string[]} keys */
  constructor(keys) {
    if (!Array.isArray(keys) || keys.some((key) => Buffer.byteLength(key ?? "") < SHORTEST_KEY)) {
      throw new TypeError(`keys must list the proxy's [signing] keys, of ${SHORTEST_KEY} bytes or more.`);
    }
    this.#keys = [...keys];
  }

  /**
   * The tenant that these lower-case headers name, or null for a central request.
   * @param {Map<string, string>} headers
   * @returns {Tenant | null}
   */
  tenant(headers) {
    const context = [...headers].filter(([name]) => name.startsWith(PREFIX));
    if (context.length === 0) return null;
    const trusted = new Map(this.#keys.length > 0 ? this.#signed(headers) : context);
    if (context.some(([name]) => name !== SIGNATURE && !trusted.has(name))) {
      throw new InvalidContextError("An X-Tenant-* header is not covered by the signature.");
    }
    // Node joins repeated headers with a comma.
    const id = trusted.get(ID);
    if (!id || id.includes(",")) throw new InvalidContextError("The context needs exactly one X-Tenant-ID.");
    return new Tenant(Object.fromEntries(trusted));
  }

  /**
   * @param {Map<string, string>} headers
   * @returns {Array<[string, string]>}
   */
  #signed(headers) {
    const match = FORMAT.exec(headers.get(SIGNATURE) ?? "");
    if (!match) {
      throw new InvalidContextError(
        "X-Tenant-Signature is missing or malformed. Go through the proxy, with [signing] keys set.",
      );
    }
    const [, expires, listed, given] = match;
    /** @type {Array<[string, string]>} */
    const signed = listed.split(",").map((name) => {
      const value = headers.get(name);
      if (value !== undefined) return [name, value];
      throw new InvalidContextError("A signed header is missing. Something after the proxy removed it.");
    });
    if (!this.#keys.some((key) => timingSafeEqual(Buffer.from(mac(key, expires, signed)), Buffer.from(given)))) {
      throw new InvalidContextError("The signature is wrong. Give the app the proxy's [signing] keys.");
    }
    if (Date.now() / 1000 > Number(expires)) {
      throw new InvalidContextError("The signature has expired. Compare the app's clock with the proxy's.");
    }
    return signed;
  }
}

/**
 * @param {string} key
 * @param {string} expires
 * @param {Array<[string, string]>} headers
 * @returns {string}
 */
export function mac(key, expires, headers) {
  const lines = headers.map(([name, value]) => `${name}:${value}\n`).join("");
  return createHmac("sha256", key).update(`tenantry-v1\n${expires}\n${lines}`).digest("hex");
}
