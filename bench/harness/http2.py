"""HTTP/2 load from h2load. It knows one authority only, so each connection is one process and one tenant."""

import random
import re

from harness.process import Failure
from harness.proxy import Proxy
from harness.work import BROWSER_HEADERS, domain

CONNECTIONS = 8
STREAMS = 8

_draw = random.Random(1)


def commands(proxy: Proxy, seconds: int) -> list[list[str]]:
    return [
        ["h2load", "--clients=1", f"--max-concurrent-streams={STREAMS}", f"--duration={seconds}"]
        + ["--tls13-ciphers=TLS_AES_128_GCM_SHA256", f"--connect-to=127.0.0.1:{proxy.port}"]
        + [f"--header={name}: {value}" for name, value in BROWSER_HEADERS.items()]
        + [f"https://{domain(_draw.randint(1, proxy.work.tenants))}{proxy.work.path}"]
        for _ in range(CONNECTIONS)
    ]


def answered(proxy: Proxy, printed: str) -> int:
    clean = re.search(r"([1-9]\d*) succeeded, 0 failed, 0 errored, 0 timeout", printed)
    if not clean or "Application protocol: h2" not in printed:
        raise Failure(f"{proxy.name} failed requests over HTTP/2:\n{printed}")
    return int(clean[1])
