export { tenantMiddleware } from "./middleware.js";
export { InvalidContextError } from "./signature.js";
export { AdminClient, ContextUnavailableError } from "./admin.js";
export { NoTenantError, currentTenant, currentTenantOrNull, onClear, runAs } from "./context.js";
export { MissingHeaderError, Tenant } from "./tenant.js";
