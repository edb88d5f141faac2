"""Splits by tenant the database rows that Django's own apps keep in process memory."""

from collections.abc import Iterator, MutableMapping
from functools import lru_cache
from importlib import import_module
from typing import Any

from django.apps import AppConfig, apps

from ..context import current_or_none


class TenantryConfig(AppConfig):
    name = "tenantry.django"
    label = "tenantry"

    def ready(self) -> None:
        # Content type ids differ between databases, and permissions and generic relations hang on them.
        if apps.is_installed("django.contrib.contenttypes"):
            content_types = _PerTenantDict()
            manager = import_module("django.contrib.contenttypes.models").ContentTypeManager
            manager._cache = property(lambda _: content_types, lambda _, __: None)
        if apps.is_installed("django.contrib.sites"):
            sites: Any = import_module("django.contrib.sites.models")
            sites.SITE_CACHE = _PerTenantDict()
            # Django's own would put a plain dict back.
            sites.SiteManager.clear_cache = lambda _: sites.SITE_CACHE.clear()


class _PerTenantDict(MutableMapping[Any, Any]):
    """A dict for each of the 1,000 tenants seen last."""

    def __init__(self) -> None:
        self._dict_of = lru_cache(maxsize=1000)(lambda _: dict[Any, Any]())

    def _current(self) -> dict[Any, Any]:
        tenant = current_or_none()
        return self._dict_of(tenant.id if tenant else None)

    def __getitem__(self, key: Any) -> Any:
        return self._current()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._current()[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._current()[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._current())

    def __len__(self) -> int:
        return len(self._current())
