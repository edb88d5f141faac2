// Fetches a tenant's current context from the proxy, for work outside a request.

import { InvalidContextError, Verifier } from "./signature.js";

/** @import { Tenant } from "./tenant.js" */

/** The proxy gave no context. `code` is its refusal code, or `unreachable`. */
export class ContextUnavailableError extends Error {
  name = "ContextUnavailableError";

  /**
   * @param {string} tenantId
   * @param {string} code
   * @param {boolean} retryable
   * @param {ErrorOptions} [options]
   */
  constructor(tenantId, code, retryable, options) {
    super(`The proxy's admin listener gave no context for tenant ${tenantId}: ${code}.`, options);
    this.code = code;
    this.retryable = retryable;
  }
}

export class AdminClient {
  #url;
  #token;
  #verifier;
  #timeoutMillis;

  /**
   * `url` and `token` are the proxy's `[admin]` listener and token.
   * @param {{ url: string, token: string, keys: string[], timeoutMillis?: number }} options
   */
  constructor({ url, token, keys, timeoutMillis = 10_000 }) {
    if (!/^https?:\/\/[^@]+$/.test(url) || !token) {
      throw new TypeError("Give the proxy's admin url, such as http://127.0.0.1:9180, and its token.");
    }
    this.#url = url.replace(/\/$/, "");
    this.#token = token.trim();
    this.#verifier = new Verifier(keys);
    this.#timeoutMillis = timeoutMillis;
  }

  /**
   * Asks every time, so a job follows a move or a suspension that came after it was queued.
   * @param {string} id
   * @returns {Promise<Tenant>}
   */
  async tenant(id) {
    if (typeof id !== "string" || !id) {
      throw new TypeError("No tenant id was given. Put currentTenant().id in the job when you queue it.");
    }
    const { status, answer } = await this.#fetch(id).catch((cause) => {
      throw new ContextUnavailableError(id, "unreachable", true, { cause });
    });
    if (status !== 200) {
      throw new ContextUnavailableError(id, answer.code ?? `http_${status}`, [429, 502, 503, 504].includes(status));
    }
    const tenant = this.#verifier.tenant(new Map(Object.entries(answer)));
    if (tenant?.id.toLowerCase() !== id.toLowerCase()) {
      throw new InvalidContextError(`The answer is not the context of ${id}. Check the admin URL.`);
    }
    return tenant;
  }

  /**
   * @param {string} id
   * @returns {Promise<{ status: number, answer: Record<string, string> }>}
   */
  async #fetch(id) {
    const response = await fetch(`${this.#url}/v1/context/${encodeURIComponent(id)}`, {
      headers: { Authorization: `Bearer ${this.#token}` },
      redirect: "manual",
      signal: AbortSignal.timeout(this.#timeoutMillis),
    });
    const body = await response.text();
    try {
      return { status: response.status, answer: JSON.parse(body) ?? {} };
    } catch {
      return { status: response.status, answer: {} };
    }
  }
}
