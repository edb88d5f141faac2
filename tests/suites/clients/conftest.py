"""Fixtures: one gunicorn for the whole run, and a rig and a proxy for each test."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import pytest
from rig import Proxy, Rig, free_port

# grpcio and websockets would otherwise send loopback traffic to a proxy named in the environment.
os.environ["no_proxy"] = "*"


@pytest.fixture(scope="session")
def app(tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    with contextlib.closing(Rig(tmp_path_factory.mktemp("app"))) as rig:
        address = f"127.0.0.1:{free_port()}"
        rig.gunicorn(address, "--keep-alive", "2")
        yield f"http://{address}"


@pytest.fixture
def rig(tmp_path: Path) -> Iterator[Rig]:
    with contextlib.closing(Rig(tmp_path)) as rig:
        yield rig


@pytest.fixture
def proxy(rig: Rig, app: str) -> Proxy:
    return Proxy(rig, app).start()
