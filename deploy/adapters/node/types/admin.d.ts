export class ContextUnavailableError extends Error {
    constructor(tenantId: string, code: string, retryable: boolean, options?: ErrorOptions);
    code: string;
    retryable: boolean;
}
export class AdminClient {
    constructor({ url, token, keys, timeoutMillis }: {
        url: string;
        token: string;
        keys: string[];
        timeoutMillis?: number;
    });
    tenant(id: string): Promise<Tenant>;
    #private;
}
import type { Tenant } from "./tenant.js";
