"""Fetches a tenant's current context from the proxy, for work outside a request."""

import json
from collections.abc import Sequence
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import quote, urlsplit

from .signature import InvalidContextError, Verifier
from .tenant import Tenant

_LARGEST_ANSWER = 1 << 20


class ContextUnavailableError(Exception):
    """The proxy gave no context. ``code`` is its refusal code, or ``unreachable``."""

    def __init__(self, tenant_id: str, code: str, retryable: bool) -> None:
        super().__init__(tenant_id, code, retryable)
        self.tenant_id = tenant_id
        self.code = code
        self.retryable = retryable

    def __str__(self) -> str:
        return f"The proxy's admin listener gave no context for tenant {self.tenant_id}: {self.code}."


class AdminClient:
    """``url`` and ``token`` are the proxy's ``[admin]`` listener and token; ``timeout`` is in seconds."""

    def __init__(self, url: str, token: str, *, keys: Sequence[str], timeout: float = 10) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or not self._url.hostname or self._url.username:
            raise ValueError("url must be the proxy's admin listener, such as http://127.0.0.1:9180.")
        # A token read from a file ends in a line break, and http.client would quote it in its error.
        self._token = token.strip()
        self._verifier = Verifier(keys)
        self._timeout = timeout

    def tenant(self, tenant_id: str) -> Tenant:
        """Asks every time, so a job follows a move or a suspension that came after it was queued."""
        tenant = self._verifier.tenant(self._fetch(tenant_id))
        if tenant is None or tenant.id.lower() != tenant_id.lower():
            raise InvalidContextError(f"The answer is not the context of {tenant_id}. Check the admin URL.")
        return tenant

    def _fetch(self, tenant_id: str) -> dict[str, Any]:
        # Unlike urllib, http.client shows the token to no HTTP_PROXY and follows no redirect.
        connect = HTTPSConnection if self._url.scheme == "https" else HTTPConnection
        path = f"{self._url.path.rstrip('/')}/v1/context/{quote(tenant_id, safe='')}"
        try:
            with closing(connect(self._url.netloc, timeout=self._timeout)) as connection:
                connection.request("GET", path, headers={"Authorization": f"Bearer {self._token}"})
                response = connection.getresponse()
                answer = _parse(response.read(_LARGEST_ANSWER))
        except (OSError, HTTPException) as error:
            raise ContextUnavailableError(tenant_id, "unreachable", True) from error
        if response.status != 200:
            code = answer.get("code", f"http_{response.status}")
            raise ContextUnavailableError(tenant_id, code, response.status in (429, 502, 503, 504))
        return answer


def _parse(body: bytes) -> dict[str, Any]:
    try:
        answer = json.loads(body)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
