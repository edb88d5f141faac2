"""Tenants for an app's own tests, with no proxy running."""

import time
from collections.abc import Mapping
from contextlib import AbstractContextManager

from .context import activate
from .signature import SIGNATURE, mac
from .tenant import ID, Tenant


def as_tenant(tenant_id: str, headers: Mapping[str, str] | None = None) -> AbstractContextManager[None]:
    """Runs a block for a tenant that has the proxy's default prefixes, and ``headers`` over them."""
    return activate(Tenant(tenant_headers(tenant_id, headers)))


def tenant_headers(
    tenant_id: str, headers: Mapping[str, str] | None = None, *, key: str | None = None
) -> dict[str, str]:
    """The request headers of such a tenant, signed if ``key`` is given."""
    context = {
        ID: tenant_id,
        "x-tenant-cache-prefix": f"{tenant_id}:",
        "x-tenant-redis-prefix": f"{tenant_id}:",
        "x-tenant-storage-prefix": f"{tenant_id}/",
        **{name.lower(): value for name, value in (headers or {}).items()},
    }
    if key is None:
        return context
    expires = str(int(time.time()) + 300)
    signature = f"v=1;expires={expires};headers={','.join(context)};mac={mac(key, expires, context.items())}"
    return {**context, SIGNATURE: signature}
