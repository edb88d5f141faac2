"""What the Compose file starts, as plain processes on loopback."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

from harness.client import fetch
from harness.process import Command, Process, free_port, is_listening, output_of

ROOT = Path(os.environ["ROOT"])
DEPLOY = ROOT / "deploy"
TENANTRY = os.environ["TENANTRY"]


class Stack(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.port, self.admin_port, self.app_port = free_port(), free_port(), free_port()
        self.config = folder / "tenantry.toml"
        self.landlord = f"{os.environ['POSTGRES_URL']}/landlord_{self.port}"

    def prepare(self, config: str) -> None:
        """Does the work of the services `landlord`, `setup`, `seed` and `app`."""
        for there, here in {
            '"0.0.0.0:8080"': f'"127.0.0.1:{self.port}"',
            '"0.0.0.0:9180"': f'"127.0.0.1:{self.admin_port}"',
            "//app:3000": f"//127.0.0.1:{self.app_port}",
            "${LANDLORD_URL}": self.landlord,
        }.items():
            assert there in config
            config = config.replace(there, here)
        self.config.write_text(config)
        output_of(["psql", os.environ["POSTGRES_URL"], "--command", f"CREATE DATABASE landlord_{self.port}"])
        for _each_start in range(2):
            output_of([TENANTRY, "--config", self.config, "landlord", "setup"])
            output_of(["psql", self.landlord, "--set=ON_ERROR_STOP=1", "--file", DEPLOY / "compose/seed.sql"])
        self.app = self.start([sys.executable, DEPLOY / "compose/app.py", "127.0.0.1", self.app_port])
        self.app.wait_until(lambda: is_listening(self.app_port), "the app")

    def start(self, command: Command) -> Process:
        process = Process(command, self.folder)
        self.callback(process.stop)
        return process

    def serve(self) -> None:
        self.start([TENANTRY, "serve"]).wait_until(
            lambda: is_listening(self.admin_port) and fetch(self.admin_port, "/readyz").status == 200,
            "the proxy",
        )


def compose_config() -> str:
    return (DEPLOY / "compose/tenantry.toml").read_text()
