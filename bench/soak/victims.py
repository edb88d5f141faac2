"""The processes that the soak kills and freezes: nodes, app servers and the landlord's Postgres."""

import os
import signal
import subprocess
import sys
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from harness.client import fetch
from harness.process import PROXY_CORE, Process, free_port, is_listening, new_folder, output_of
from harness.work import context

# Huge pages and the freed memory that the allocator keeps swing by 10 MiB, which would hide a small leak.
EXACT_MEMORY = ["MIMALLOC_ALLOW_THP=0", "MIMALLOC_PURGE_DELAY=0"]


class Victim(ABC):
    name: str

    @abstractmethod
    def start(self) -> None:
        """Returns once it serves."""

    @abstractmethod
    def kill(self) -> None:
        """Returns once it is dead."""

    @abstractmethod
    def send(self, number: signal.Signals) -> None: ...


class Child(Victim):
    process: Process

    def __init__(self, name: str) -> None:
        self.name = name
        self.port = free_port()
        self.folder = new_folder(name)

    def kill(self) -> None:
        if hasattr(self, "process"):
            self.process.stop()

    def send(self, number: signal.Signals) -> None:
        os.kill(self.process.pid, number)


class App(Child):
    def start(self) -> None:
        self.process = Process([sys.executable, "-m", "harness.app", self.port], self.folder)
        self.process.wait_until(lambda: is_listening(self.port), "an app server")


class Node(Child):
    def __init__(self, name: str, binary: Path, landlord_url: str, apps: list[App]) -> None:
        super().__init__(name)
        self.binary, self.landlord_url, self.apps = binary, landlord_url, apps
        self.admin_port = free_port()
        self.edition = 0
        # What a load balancer would know. It stays true while the node is frozen.
        self.is_up = False

    def start(self) -> None:
        self._configure()
        self.process = Process(
            ["env", *EXACT_MEMORY, "taskset", "--cpu-list", PROXY_CORE, self.binary, "serve"], self.folder
        )
        self.process.wait_until(
            lambda: is_listening(self.admin_port) and fetch(self.admin_port, "/readyz").status == 200,
            self.name,
        )
        self.is_up = True

    def kill(self) -> None:
        super().kill()
        self.is_up = False

    def reload(self) -> None:
        self.edition += 1
        self._configure()
        self.send(signal.SIGHUP)

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def _configure(self) -> None:
        # Every other edition differs in the pool's settings, which replaces the pool.
        draft = self.folder / "draft.toml"
        draft.write_text(f"""
            [server]
            listen = ["127.0.0.1:{self.port}"]
            workers = 2
            [admin]
            listen = "127.0.0.1:{self.admin_port}"
            [log]
            access = "/dev/null"
            [landlord]
            url = "{self.landlord_url}"
            [upstreams.default]
            servers = {[f"http://127.0.0.1:{app.port}" for app in self.apps]}
            connect_timeout = "{30 + self.edition // 2}s"
            health = {{ interval = "500ms", timeout = "500ms" }}
            [[bootstrappers]]
            type = "database"
            dsn = "{context("{id}")["X-Tenant-DB-DSN"]}"
            [[bootstrappers]]
            type = "cache"
            [[events.sinks]]
            type = "file"
            path = "/dev/null"
        """)
        draft.replace(self.folder / "tenantry.toml")


class Postgres(Victim):
    name = "landlord"

    def __init__(self) -> None:
        self.data = Path(os.environ["SCRATCH"], "postgres/data")
        # The file holds the server's command line.
        self.pg_ctl = Path((self.data / "postmaster.opts").read_text().split()[0]).with_name("pg_ctl")

    def start(self) -> None:
        # Unlike `start`, this uses the options of the last run.
        self._control("restart", "--log", str(self.data.parent / "log"))

    def kill(self) -> None:
        self._control("stop", "--mode", "immediate")

    def send(self, number: signal.Signals) -> None:
        postmaster = int((self.data / "postmaster.pid").read_text().split()[0])
        os.kill(postmaster, number)
        for child in output_of(["pgrep", "--parent", postmaster]).split():
            with suppress(ProcessLookupError):
                os.kill(int(child), number)

    def _control(self, *words: str) -> None:
        command = [str(self.pg_ctl), "--pgdata", str(self.data), "--wait", *words]
        subprocess.run(command, user=self.data.stat().st_uid, cwd="/", check=True, capture_output=True)
