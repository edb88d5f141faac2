"""Keeps cache keys under the current tenant's prefix."""

import re
from itertools import islice
from typing import Any

from django.core.cache.backends import redis

from ..context import current

_PREFIX = "X-Tenant-Cache-Prefix"


def make_key(key: str, key_prefix: str, version: int) -> str:
    """A KEY_FUNCTION for any backend. By default its keys are those that django-tenants makes."""
    return f"{current()[_PREFIX]}{key_prefix}:{version}:{key}"


class RedisCache(redis.RedisCache):
    """Django's Redis backend, whose ``clear`` would otherwise empty every tenant's cache."""

    def __init__(self, server: Any, params: dict[str, Any]) -> None:
        super().__init__(server, {**params, "KEY_FUNCTION": make_key})

    def clear(self) -> None:
        literal = re.sub(r"[\\*?\[\]]", r"\\\g<0>", f"{current()[_PREFIX]}{self.key_prefix}:")
        client = self._cache.get_client(write=True)
        keys = client.scan_iter(match=f"{literal}*", count=1000)
        while batch := list(islice(keys, 1000)):
            client.unlink(*batch)
