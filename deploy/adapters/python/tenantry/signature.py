"""Decides whether context headers came from the proxy."""

import hmac
import json
import re
import time
from collections.abc import Iterable, Mapping, Sequence

from .tenant import ID, PREFIX, Tenant

SIGNATURE = "x-tenant-signature"
_FORMAT = re.compile(r"v=1;expires=([0-9]{1,19});headers=([^;]+);mac=([0-9a-f]{64})")
_SHORTEST_KEY = 32


class InvalidContextError(Exception):
    """Context headers that cannot be trusted. The message holds none of their values."""

    def problem(self) -> bytes:
        """The application/problem+json body of the 403."""
        return json.dumps({"status": 403, "code": "invalid_context", "detail": str(self)}).encode()


class Verifier:
    """Accepts a context signed with any of ``keys``; with no keys, signed or not."""

    def __init__(self, keys: Sequence[str]) -> None:
        self._keys = tuple(keys)
        if isinstance(keys, str) or any(len(key.encode()) < _SHORTEST_KEY for key in self._keys):
            raise ValueError(f"keys must list the proxy's [signing] keys, of {_SHORTEST_KEY} bytes or more.")

    def tenant(self, headers: Mapping[str, str], now: float | None = None) -> Tenant | None:
        """The tenant that these lower-case headers name, or None for a central request."""
        names = {name for name in headers if name.startswith(PREFIX)}
        if not names:
            return None
        names.discard(SIGNATURE)
        if self._keys:
            signed = self._signed_names(headers, time.time() if now is None else now)
            if not names <= signed:
                raise InvalidContextError("An X-Tenant-* header is not covered by the signature.")
            names = signed
        # Servers join repeated headers with a comma.
        if not headers.get(ID) or "," in headers[ID]:
            raise InvalidContextError("The context needs exactly one X-Tenant-ID.")
        return Tenant({name: headers[name] for name in names})

    def _signed_names(self, headers: Mapping[str, str], now: float) -> set[str]:
        match = _FORMAT.fullmatch(headers.get(SIGNATURE, ""))
        if not match:
            raise InvalidContextError(
                "X-Tenant-Signature is missing or malformed. Go through the proxy, with [signing] keys set."
            )
        expires, listed, given = match.groups()
        names = listed.split(",")
        if any(name not in headers for name in names):
            raise InvalidContextError("A signed header is missing. Something after the proxy removed it.")
        signed = [(name, headers[name]) for name in names]
        if not any(hmac.compare_digest(mac(key, expires, signed), given) for key in self._keys):
            raise InvalidContextError("The signature is wrong. Give the app the proxy's [signing] keys.")
        if now > int(expires):
            raise InvalidContextError("The signature has expired. Compare the app's clock with the proxy's.")
        return set(names)


def mac(key: str, expires: str, headers: Iterable[tuple[str, str]]) -> str:
    message = f"tenantry-v1\n{expires}\n" + "".join(f"{name}:{value}\n" for name, value in headers)
    return hmac.new(key.encode(), message.encode(errors="surrogateescape"), "sha256").hexdigest()


def is_private(name: str) -> bool:
    """Whether a header leaves the request once read. Any but the id can hold a secret of the user's."""
    return name.startswith(PREFIX) and name != ID
