// One tenant's context headers, as a value that prints and serialises as its id alone.

export const PREFIX = "x-tenant-";
export const ID = "x-tenant-id";

export class MissingHeaderError extends Error {
  name = "MissingHeaderError";
}

export class Tenant {
  /** @type {Map<string, string>} */
  #headers;

  /** @param {Record<string, string>} headers Names match in any letter case. */
  constructor(headers) {
    this.#headers = new Map(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]));
    const id = this.#headers.get(ID);
    if (!id) throw new MissingHeaderError("A tenant needs an X-Tenant-ID.");
    /** @readonly */
    this.id = id;
    Object.freeze(this);
  }

  /**
   * The tenant that `tenantry run` or `tenantry migrate` started this process for, if any.
   * @returns {Tenant | null}
   */
  static fromEnvironment() {
    if (!process.env.TENANT_ID) return null;
    const headers = Object.entries(process.env)
      .filter(([name]) => name.startsWith("TENANT_"))
      .map(([name, value]) => [`x-${name.replaceAll("_", "-")}`, value]);
    return new Tenant(Object.fromEntries(headers));
  }

  /**
   * @param {string} name
   * @returns {string | undefined}
   */
  get(name) {
    return this.#headers.get(name.toLowerCase());
  }

  /**
   * @param {string} name
   * @returns {string}
   */
  require(name) {
    const value = this.get(name);
    if (value) return value;
    throw new MissingHeaderError(
      `Tenant ${this.id} has no ${name}. Add the bootstrapper that sends it to tenantry.toml.`,
    );
  }
}
