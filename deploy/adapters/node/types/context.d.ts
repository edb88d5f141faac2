export function currentTenant(): Tenant;
export function currentTenantOrNull(): Tenant | null;
export function runAs<T>(tenant: Tenant | null, work: () => T | Promise<T>): Promise<T>;
export function onClear(cleanUp: () => unknown): () => void;
export class NoTenantError extends Error {
    constructor();
}
export class Scope {
    constructor(tenant: Tenant | null);
    cleanUps: Array<() => unknown>;
    tenant: Tenant | null;
    enter<T>(work: () => T): T;
    clear(): Promise<void>;
}
import type { Tenant } from "./tenant.js";
