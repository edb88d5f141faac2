"""The processes of a test: the proxy, gunicorn and whatever else, all on loopback."""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from http.client import HTTPConnection
from pathlib import Path

import trustme

PATIENCE = 60
TENANTS = '[[tenants]]\nid = "acme"\n[[tenants]]\nid = "globex"\ndomains = ["globex.test"]\n'
# Below the range that the kernel gives to outgoing connections, so that none can take a chosen port.
PORTS = itertools.count(20_000 + os.getpid() % 20 * 500)


class Process:
    def __init__(self, command: Sequence[str | Path], folder: Path, env: dict[str, str]) -> None:
        self.folder = folder
        self.log = folder / f"{time.monotonic_ns()}.log"
        with self.log.open("wb") as log:
            self.child = subprocess.Popen(
                command, cwd=folder, env=os.environ | env, stdout=log, stderr=log, start_new_session=True
            )

    def wait_for_log(self, text: str, times: int = 1) -> None:
        def is_logged() -> bool:
            has_ended = self.child.poll() is not None
            is_there = self.log.read_text().count(text) >= times
            assert is_there or not has_ended, f"it ended without saying {text!r}"
            return is_there

        wait_until(is_logged)

    def kill(self) -> None:
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()


class Rig:
    """Starts processes, and on closing ends them and prints their logs for pytest's report."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: list[Process] = []
        self.ca = trustme.CA()
        self.ca_file = folder / "ca.pem"
        self.ca.cert_pem.write_to_path(str(self.ca_file))

    def start(self, *command: str | Path, **env: str) -> Process:
        self.processes.append(Process(command, self.folder, env))
        return self.processes[-1]

    def gunicorn(self, bind: str, *options: str, name: str = "app") -> Process:
        process = self.start(
            *("gunicorn", "--bind", bind, "--threads", "16", "--no-control-socket", *options),
            *("--pythonpath", Path(__file__).parent, "app"),
            NAME=name,
        )
        process.wait_for_log("Booting worker")
        return process

    def issue(self, stem: str, *names: str) -> None:
        certificate = self.ca.issue_cert(*names)
        certificate.private_key_pem.write_to_path(str(self.folder / f"{stem}.key"))
        certificate.cert_chain_pems[0].write_to_path(str(self.folder / f"{stem}.pem"))

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            print(f"--- {process.child.args!r}\n{process.log.read_text()[-4000:]}")


class Proxy:
    """Serves acme and globex. Each keyword is TOML for that section; `more` holds further sections."""

    process: Process

    def __init__(self, rig: Rig, *servers: str, **sections: str) -> None:
        self.rig = rig
        self.port, self.tls_port, self.admin_port = free_port(), free_port(), free_port()
        self.config = rig.folder / "tenantry.toml"
        self.servers = list(servers)
        self.sections = sections
        rig.issue("wildcard", "*.example.test")
        rig.issue("globex", "globex.test")

    def start(self, *flags: str, under: Sequence[str] = (), **env: str) -> "Proxy":
        self.write()
        self.process = self.rig.start(*under, os.environ["TENANTRY"], "serve", *flags, **env)
        self.process.wait_for_log("listening on https")
        return self

    def reload(self, **sections: str) -> None:
        self.sections |= sections
        self.write()
        reloads = self.process.log.read_text().count("reloaded the config")
        self.process.child.send_signal(signal.SIGHUP)
        self.process.wait_for_log("reloaded the config", reloads + 1)

    def write(self) -> None:
        self.config.write_text(f"""
            [server]
            listen = ["127.0.0.1:{self.port}"]
            workers = 2
            {self.sections.get("server", "")}
            [tls]
            listen = ["127.0.0.1:{self.tls_port}"]
            certificates = [
                {{ cert = "wildcard.pem", key = "wildcard.key" }},
                {{ cert = "globex.pem", key = "globex.key" }},
            ]
            {self.sections.get("tls", "")}
            [admin]
            listen = "127.0.0.1:{self.admin_port}"
            [log]
            access = "access.jsonl"
            [tenancy]
            base_domains = ["example.test"]
            {self.sections.get("tenancy", "")}
            [upstreams.default]
            servers = {self.servers}
            {self.sections.get("upstream", "")}
            {self.sections.get("more", "")}
            {self.sections.get("tenants", TENANTS)}
        """)

    def admin(self, path: str) -> tuple[int, str]:
        with contextlib.closing(HTTPConnection("127.0.0.1", self.admin_port, timeout=PATIENCE)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def metric(self, name: str) -> float:
        """The sum of the series whose name and labels start so."""
        lines = self.admin("/metrics")[1].splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"tenantry_{name}"))

    def peak_memory(self) -> int:
        status = Path(f"/proc/{self.process.child.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


def free_port() -> int:
    while True:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port := next(PORTS))):
            return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
