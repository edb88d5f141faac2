// A bounded set of pg pools, one for each tenant in use.

import pg from "pg";

import { currentTenant, onClear } from "./context.js";

/** @import { Tenant } from "./tenant.js" */

/**
 * The DSN's `options` carry the schema or the row-level scope, and no connection ever serves two tenants,
 * so all three drivers work alike.
 */
export class TenantPools {
  /** @type {Map<string, Slot>} The least recently used comes first. */
  #slots = new Map();
  /** @type {Array<{ tenantId: string, dsn: string, admit: (slot: Slot) => void }>} */
  #queue = [];
  #waiting = 0;
  #ended = false;
  #maxPools;
  #maxWaiting;
  #config;

  /** @param {pg.PoolConfig & { maxPools?: number, maxWaiting?: number }} [options] */
  constructor({ maxPools = 10, maxWaiting = 1000, ...config } = {}) {
    if (![maxPools, maxWaiting].every((limit) => Number.isInteger(limit) && limit > 0)) {
      throw new RangeError("maxPools and maxWaiting must be whole numbers above 0.");
    }
    this.#maxPools = maxPools;
    this.#maxWaiting = maxWaiting;
    this.#config = { max: 5, connectionTimeoutMillis: 10_000, ...config };
  }

  /**
   * Runs one query in the current tenant's database.
   * @template {pg.QueryResultRow} [Row=any]
   * @param {string | pg.QueryConfig} query
   * @param {unknown[]} [values]
   * @returns {Promise<pg.QueryResult<Row>>}
   */
  async query(query, values) {
    const client = await this.#checkOut();
    try {
      const result = await client.query(query, values);
      client.release();
      return result;
    } catch (error) {
      client.release(true);
      throw error;
    }
  }

  /**
   * A client of the current tenant's. One that is still out when the request or job ends is closed,
   * which rolls back its transaction.
   * @returns {Promise<pg.PoolClient>}
   */
  async connect() {
    const client = await this.#checkOut();
    const release = client.release;
    try {
      const cancel = onClear(() => release(true));
      client.release = (destroy) => {
        cancel();
        release(destroy);
      };
    } catch (error) {
      release();
      throw error;
    }
    return client;
  }

  /**
   * Closes every pool, once its clients are back.
   * @returns {Promise<void>}
   */
  async end() {
    this.#ended = true;
    const slots = [...this.#slots.values()];
    this.#slots.clear();
    await Promise.all(slots.map((slot) => slot.pool.end()));
  }

  /** @returns {Promise<pg.PoolClient>} */
  async #checkOut() {
    const tenant = currentTenant();
    if (this.#ended) throw new Error("These pools have been ended.");
    if (this.#waiting >= this.#maxWaiting) {
      throw new Error(`${this.#maxWaiting} queries already wait for a connection. Raise maxPools or max.`);
    }
    this.#waiting += 1;
    try {
      return await (await this.#admit(tenant)).checkOut();
    } finally {
      this.#waiting -= 1;
    }
  }

  /**
   * Strictly in order of arrival: busy tenants would otherwise keep their pools from ever falling idle.
   * @param {Tenant} tenant
   * @returns {Promise<Slot>}
   */
  #admit(tenant) {
    const dsn = dsnOf(tenant);
    return new Promise((resolve, reject) => {
      const giveUp = () => {
        this.#queue = this.#queue.filter((other) => other !== waiter);
        reject(new Error(`All ${this.#maxPools} pools stayed busy for other tenants. Raise maxPools.`));
        this.#dispatch();
      };
      const patience = this.#config.connectionTimeoutMillis;
      const timer = patience ? setTimeout(giveUp, patience) : undefined;
      const admit = (/** @type {Slot} */ slot) => {
        clearTimeout(timer);
        resolve(slot);
      };
      const waiter = { tenantId: tenant.id, dsn, admit };
      this.#queue.push(waiter);
      this.#dispatch();
    });
  }

  #dispatch() {
    while (this.#queue.length > 0 && !this.#ended) {
      const { tenantId, dsn, admit } = this.#queue[0];
      const key = `${tenantId}\n${dsn}`;
      const slot = this.#slots.get(key) ?? this.#open(dsn);
      if (!slot) return;
      this.#slots.delete(key);
      this.#slots.set(key, slot);
      this.#queue.shift();
      slot.users += 1;
      admit(slot);
    }
  }

  /**
   * @param {string} connectionString
   * @returns {Slot | null} Null while every pool is in use.
   */
  #open(connectionString) {
    let vacated = Promise.resolve();
    if (this.#slots.size >= this.#maxPools) {
      const idle = [...this.#slots].find(([, slot]) => slot.users === 0);
      if (!idle) return null;
      this.#slots.delete(idle[0]);
      vacated = idle[1].pool.end();
    }
    return new Slot({ ...this.#config, connectionString }, vacated, () => this.#dispatch());
  }
}

/** One tenant's pool, and how many callers hold or await its clients. */
class Slot {
  users = 0;

  /**
   * @param {pg.PoolConfig} config
   * @param {Promise<void>} vacated Settles when the pool that this one replaces has ended.
   * @param {() => void} onLeave
   */
  constructor(config, vacated, onLeave) {
    this.vacated = vacated;
    this.onLeave = onLeave;
    this.pool = new pg.Pool(config);
    // Unheard, one database's restart would end the process for all. Its queries still reject.
    this.pool.on("error", () => {});
    this.pool.on("connect", (client) => client.on("error", () => {}));
  }

  /** @returns {Promise<pg.PoolClient>} */
  async checkOut() {
    let client;
    try {
      await this.vacated;
      client = await this.pool.connect();
    } catch (error) {
      this.#leave();
      throw error;
    }
    const release = client.release;
    let released = false;
    client.release = (destroy) => {
      // The app's own release may come after the one at the end of the request.
      if (released) return;
      released = true;
      release(destroy);
      this.#leave();
    };
    return client;
  }

  #leave() {
    this.users -= 1;
    this.onLeave();
  }
}

/**
 * pg lets a DSN's empty password override one given beside it, so the password goes into the DSN.
 * @param {Tenant} tenant
 * @returns {string}
 */
function dsnOf(tenant) {
  const dsn = tenant.require("X-Tenant-DB-DSN");
  const password = tenant.get("X-Tenant-DB-Password");
  if (!password) return dsn;
  return `${dsn}${dsn.includes("?") ? "&" : "?"}password=${encodeURIComponent(decodeURIComponent(password))}`;
}
