"""One tenant's context headers, as a value that never prints its secrets."""

from __future__ import annotations

import os
from collections.abc import Mapping

PREFIX = "x-tenant-"
ID = "x-tenant-id"


class MissingHeaderError(LookupError):
    """The tenant's context lacks a header that the app needs."""


class Tenant:
    """Header names match in any letter case: ``tenant["X-Tenant-Cache-Prefix"]``."""

    __slots__ = ("_headers",)

    def __init__(self, headers: Mapping[str, str]) -> None:
        self._headers = {name.lower(): value for name, value in headers.items()}
        if not self._headers.get(ID):
            raise MissingHeaderError("A tenant needs an X-Tenant-ID.")

    @classmethod
    def from_environment(cls) -> Tenant | None:
        """The tenant that ``tenantry run`` or ``tenantry migrate`` started this process for, if any."""
        if not os.environ.get("TENANT_ID"):
            return None
        names = [name for name in os.environ if name.startswith("TENANT_")]
        return cls({"x-" + name.replace("_", "-"): os.environ[name] for name in names})

    @property
    def id(self) -> str:
        return self._headers[ID]

    def get(self, name: str) -> str | None:
        return self._headers.get(name.lower())

    def __getitem__(self, name: str) -> str:
        if value := self.get(name):
            return value
        raise MissingHeaderError(
            f"Tenant {self.id} has no {name}. Add the bootstrapper that sends it to tenantry.toml."
        )

    def __repr__(self) -> str:
        return f"<Tenant {self.id}>"

    def __reduce__(self) -> str:
        raise TypeError("A Tenant holds secrets and cannot be pickled. Pass tenant.id instead.")
