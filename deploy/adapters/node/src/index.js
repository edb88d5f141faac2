// Gives a Node app the tenant that the tenantry proxy chose.

export { AdminClient, ContextUnavailableError } from "./admin.js";
export { NoTenantError, currentTenant, currentTenantOrNull, onClear, runAs } from "./context.js";
export { tenantMiddleware } from "./middleware.js";
export { InvalidContextError } from "./signature.js";
export { MissingHeaderError, Tenant } from "./tenant.js";
