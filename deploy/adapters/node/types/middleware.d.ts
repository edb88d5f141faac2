export function tenantMiddleware(options: {
    keys: string[];
}): (request: IncomingMessage, response: ServerResponse, next: () => void) => void;
import type { IncomingMessage } from "node:http";
import type { ServerResponse } from "node:http";
