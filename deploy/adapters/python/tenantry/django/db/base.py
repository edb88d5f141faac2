"""A PostgreSQL engine whose connection follows the current tenant."""

import weakref
from collections.abc import Callable
from threading import BoundedSemaphore
from typing import Any
from urllib.parse import unquote

import psycopg
from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db import OperationalError
from django.db.backends.postgresql import base
from django.db.transaction import TransactionManagementError
from psycopg.conninfo import conninfo_to_dict

from ...context import NoTenantError, current, current_or_none
from ...tenant import Tenant

_DSN = "X-Tenant-DB-DSN"
_PASSWORD = "X-Tenant-DB-Password"
_permits: dict[str, BoundedSemaphore] = {}


class _NoTenantDatabaseError(NoTenantError, ImproperlyConfigured, OperationalError):
    """``runserver`` and ``makemigrations`` carry on without a database if they meet the last two."""


class DatabaseWrapper(base.DatabaseWrapper):
    """One connection a thread, as ever in Django, opened anew when the tenant or its DSN changes.

    The DSN's ``options`` carry the schema or the row-level scope, so all three drivers work alike.
    """

    def __init__(self, settings_dict: dict[str, Any], alias: str = "default") -> None:
        if settings_dict["OPTIONS"].get("pool"):
            raise ImproperlyConfigured(
                f"Remove OPTIONS['pool'] from DATABASES[{alias!r}]: tenants would share its connections."
            )
        # Django insists on a name. Nothing that bypasses the DSN should reach a real database by it.
        super().__init__({**settings_dict, "NAME": "(the tenant's)"}, alias)
        self._limit = settings_dict.get("MAX_CONNECTIONS", 20)
        self._permits = _permits.setdefault(alias, BoundedSemaphore(self._limit))
        self._release_permit: Callable[[], object] = lambda: None
        self._owner: Tenant | None = None

    def ensure_connection(self) -> None:
        try:
            current()
        except NoTenantError as error:
            raise _NoTenantDatabaseError(*error.args) from None
        if self._is_anothers():
            if self.in_atomic_block or self.autocommit != self.settings_dict["AUTOCOMMIT"]:
                raise TransactionManagementError(
                    "The tenant changed inside a transaction. End the transaction first."
                )
            self.close()
        super().ensure_connection()

    def close_if_unusable_or_obsolete(self) -> None:
        # Django calls this around every request and task, central ones too.
        if self._is_anothers():
            self.close()
        else:
            super().close_if_unusable_or_obsolete()

    def get_connection_params(self) -> dict[str, Any]:
        if not apps.is_installed("tenantry.django"):
            raise ImproperlyConfigured("Add 'tenantry.django' to INSTALLED_APPS.")
        tenant = current()
        try:
            own = conninfo_to_dict(tenant[_DSN])
        except psycopg.ProgrammingError:
            # libpq's message quotes the DSN.
            raise OperationalError(f"The DSN of tenant {tenant.id} is not a PostgreSQL URL.") from None
        if password := tenant.get(_PASSWORD):
            own["password"] = unquote(password)
        common = super().get_connection_params()
        if "options" in common and "options" in own:
            own["options"] = f"{common['options']} {own['options']}"
        return {"connect_timeout": 10, **common, **own}

    def get_new_connection(self, conn_params: dict[str, Any]) -> Any:
        self._release_permit()
        if not self._permits.acquire(timeout=float(conn_params["connect_timeout"])):
            raise OperationalError(
                f"All {self._limit} connections are in use. Raise MAX_CONNECTIONS in DATABASES."
            )
        try:
            connection = super().get_new_connection(conn_params)
        except BaseException:
            self._permits.release()
            raise
        # A thread that ends without closing its connection gives the permit back too.
        self._release_permit = weakref.finalize(connection, self._permits.release)
        self._owner = current()
        return connection

    def close(self) -> None:
        super().close()
        self._release_permit()

    def _is_anothers(self) -> bool:
        return self.connection is not None and _target(self._owner) != _target(current_or_none())


def _target(tenant: Tenant | None) -> object:
    return tenant and (tenant.id, tenant.get(_DSN), tenant.get(_PASSWORD))
