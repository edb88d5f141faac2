export function mac(key: string, expires: string, headers: Array<[string, string]>): string;
export const SIGNATURE: "x-tenant-signature";
export class InvalidContextError extends Error {
}
export class Verifier {
    constructor(keys: string[]);
    tenant(headers: Map<string, string>): Tenant | null;
    #private;
}
import { Tenant } from "./tenant.js";
