"""Starts with a million tenants. They are slow, so scenarios share them."""

import functools
from dataclasses import dataclass

from harness.bench import Bench
from harness.process import MIB
from harness.proxy import Proxy
from harness.work import Work


@dataclass(frozen=True)
class Start:
    seconds: float
    memory_mib: float


@functools.cache
def cold_starts(bench: Bench) -> dict[str, list[Start]]:
    return bench.alternate(bench.contenders(Work(bench.size(1_000_000))), cold_start)


def cold_start(proxy: Proxy) -> Start:
    """From exec until the last tenant has been served, and the memory held then."""
    proxy.start()
    try:
        return Start(proxy.seconds_to_ready, proxy.process.memory() / MIB)
    finally:
        proxy.stop()
