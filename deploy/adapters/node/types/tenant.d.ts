export const PREFIX: "x-tenant-";
export const ID: "x-tenant-id";
export class MissingHeaderError extends Error {
}
export class Tenant {
    static fromEnvironment(): Tenant | null;
    constructor(headers: Record<string, string>);
    readonly id: string;
    get(name: string): string | undefined;
    require(name: string): string;
    #private;
}
