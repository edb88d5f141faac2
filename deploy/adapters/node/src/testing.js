// Tenants for an app's own tests, with no proxy running.

import { runAs } from "./context.js";
import { SIGNATURE, mac } from "./signature.js";
import { ID, Tenant } from "./tenant.js";

/**
 * Runs `work` for a tenant that has the proxy's default prefixes, and `headers` over them.
 * @template T
 * @param {string} id
 * @param {() => T | Promise<T>} work
 * @param {Record<string, string>} [headers]
 * @returns {Promise<T>}
 */
export function asTenant(id, work, headers) {
  return runAs(new Tenant(tenantHeaders(id, { headers })), work);
}

/**
 * The request headers of such a tenant, signed if `key` is given.
 * @param {string} id
 * @param {{ headers?: Record<string, string>, key?: string }} [options]
 * @returns {Record<string, string>}
 */
export function tenantHeaders(id, { headers = {}, key } = {}) {
  /** @type {Record<string, string>} */
  const context = {
    [ID]: id,
    "x-tenant-cache-prefix": `${id}:`,
    "x-tenant-redis-prefix": `${id}:`,
    "x-tenant-storage-prefix": `${id}/`,
  };
  for (const [name, value] of Object.entries(headers)) context[name.toLowerCase()] = value;
  if (key === undefined) return context;
  const expires = String(Math.floor(Date.now() / 1000) + 300);
  const signed = `headers=${Object.keys(context).join(",")};mac=${mac(key, expires, Object.entries(context))}`;
  return { ...context, [SIGNATURE]: `v=1;expires=${expires};${signed}` };
}
