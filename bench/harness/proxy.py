"""What all proxies under test share: starting on the proxy's core, and proof that they do the work."""

import json
import time
from abc import ABC, abstractmethod

from harness.process import (
    PROXY_CORE,
    Command,
    Failure,
    Process,
    free_port,
    is_listening,
    new_folder,
    output_of,
)
from harness.work import Work, certificate, context, domain, tenant_id


class Proxy(ABC):
    process: Process
    seconds_to_ready: float
    # Spellings and names that a client might forge, beyond the headers that the proxy sets.
    also_strips = ["X_Tenant_ID", "X-Tenant-Made-Up"]

    def __init__(self, name: str, work: Work, upstream_port: int) -> None:
        self.name = name
        self.work = work
        self.upstream_port = upstream_port
        self.port = free_port()
        self.folder = new_folder(name)
        self.access_log = self.folder / "access.log"

    @abstractmethod
    def configure(self) -> Command:
        """Writes the config and gives the command that serves it."""

    def start(self) -> None:
        command = self.configure()
        began = time.monotonic()
        self.process = Process(["taskset", "--cpu-list", PROXY_CORE, *command], self.folder)
        try:
            self.process.wait_until(self.is_ready, f"{self.name} to be ready")
            self.check()
        except BaseException:
            self.stop()
            raise
        self.seconds_to_ready = time.monotonic() - began

    def stop(self) -> None:
        self.process.stop()

    def is_ready(self) -> bool:
        return is_listening(self.port)

    def check(self) -> None:
        """Fails unless the app gets the last tenant's context, once, and nothing that the client forged."""
        host = domain(self.work.tenants)
        tenant = context(tenant_id(self.work.tenants))
        forwarded = {
            "X-Forwarded-For": "127.0.0.1",
            "X-Forwarded-Proto": self.work.scheme,
            "X-Forwarded-Host": host,
        }
        got, request_id = self.echo(host, forged=[*tenant, *forwarded, *self.also_strips])
        for name, value in {**tenant, **forwarded, "X-Request-ID": request_id}.items():
            if not value or got.get(name.lower()) != [value]:
                raise Failure(f"{self.name} should send {name}: {value}, but the app got {got}")
        if any("forged" in value for values in got.values() for value in values):
            raise Failure(f"{self.name} let a client's header through: {got}")

    def echo(self, host: str, forged: list[str]) -> tuple[dict[str, list[str]], str]:
        """The headers that the app gets, and the request id on the response."""
        version = "2" if self.work.protocol == "http2" else "1.1"
        trust = [] if self.work.scheme == "http" else ["--cacert", str(certificate())]
        body, spoken, request_id = output_of(
            ["curl", "--disable", "--silent", "--show-error", "--fail", "--max-time", "120", "--noproxy", "*"]
            + [f"--http{version}", *trust, "--connect-to", f"::127.0.0.1:{self.port}"]
            + [word for name in forged for word in ("--header", f"{name}: forged")]
            + ["--write-out", "\n%{http_version}\n%header{x-request-id}", f"{self.work.scheme}://{host}/echo"]
        ).split("\n")
        if spoken != version:
            raise Failure(f"{self.name} spoke HTTP/{spoken}, not HTTP/{version}")
        got: dict[str, list[str]] = {}
        for line in json.loads(body):
            name, _, value = line.partition(":")
            got.setdefault(name.lower(), []).append(value.strip())
        return got, request_id
