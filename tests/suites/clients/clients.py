"""curl for single requests, and Python's own client for steady load."""

import collections
import contextlib
import json
import subprocess
import threading
import time
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

from rig import PATIENCE, Proxy, wait_until

ACME = "http://acme.example.test"
SECURE_ACME = "https://acme.example.test"


@dataclass
class Reply:
    status: int
    version: str
    headers: dict[str, list[str]]
    body: str

    @property
    def seen(self) -> Any:
        """What the app says that it got."""
        assert self.status == 200, self
        return json.loads(self.body)


def curl_command(proxy: Proxy, *words: str, port: int | None = None) -> list[str]:
    """Whatever host a URL names, curl connects to the proxy, or to `port`."""
    return [
        *("curl", "--disable", "--silent", "--noproxy", "*", "--max-time", str(PATIENCE)),
        *("--cacert", str(proxy.rig.ca_file), "--connect-to", f":443:127.0.0.1:{port or proxy.tls_port}"),
        *("--connect-to", f"::127.0.0.1:{port or proxy.port}", *words),
    ]


def curl(proxy: Proxy, *words: str, port: int | None = None) -> Reply:
    report = ("--write-out", "%{stderr}%{response_code} %{http_version} %{header_json}")
    done = run(*curl_command(proxy, *report, *words, port=port))
    status, version, headers = done.stderr.split(" ", 2)
    return Reply(int(status), version, json.loads(headers), done.stdout)


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=PATIENCE)


class Load:
    """Clients that alternate between the tenants and never retry, so that any lost request shows."""

    CLIENTS = 6

    def __init__(self, port: int, method: str = "POST") -> None:
        self.port, self.method = port, method
        self.answered_by: list[str] = []
        self.failures: list[str] = []
        self.stopping = threading.Event()
        # Every other client makes a new connection for each request.
        self.threads = [threading.Thread(target=self.ask, args=[n % 2]) for n in range(self.CLIENTS)]

    def __enter__(self) -> "Load":
        for thread in self.threads:
            thread.start()
        self.go_on()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        for thread in self.threads:
            thread.join()

    def go_on(self) -> collections.Counter[str]:
        """Waits for a hundred more answers, and says which servers gave them."""
        before = len(self.answered_by)
        wait_until(lambda: len(self.answered_by) >= before + 100)
        return collections.Counter(self.answered_by[before:])

    def ask(self, keeps_alive: bool) -> None:
        deadline = time.monotonic() + 2 * PATIENCE
        with contextlib.closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as connection:
            while not self.stopping.is_set() and time.monotonic() < deadline:
                for tenant in ("acme", "globex"):
                    try:
                        self.answered_by.append(self.exchange(connection, tenant))
                    except (OSError, HTTPException) as error:
                        self.failures.append(repr(error))
                        connection.close()
                        time.sleep(0.01)
                    if not keeps_alive:
                        connection.close()

    def exchange(self, connection: HTTPConnection, tenant: str) -> str:
        body = b"order" if self.method == "POST" else None
        connection.request(self.method, "/", body, {"Host": f"{tenant}.example.test"})
        response = connection.getresponse()
        answer = response.read()
        if response.status != 200 or json.loads(answer)["x_tenant_id"] != tenant:
            raise HTTPException(response.status, answer)
        return str(json.loads(answer)["server"])
