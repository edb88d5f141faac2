export function asTenant<T>(id: string, work: () => T | Promise<T>, headers?: Record<string, string>): Promise<T>;
export function tenantHeaders(id: string, { headers, key }?: {
    headers?: Record<string, string>;
    key?: string;
}): Record<string, string>;
