"""A quiet tenant's p95 while another floods a slow app over 256 connections.

tenantry has the pool's `max_in_flight` and HAProxy the server's `maxconn`. Free nginx cannot queue, so
behind it requests wait in the app.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

from harness.app import SERVICE_SECONDS, SLOTS
from harness.bench import Bench
from harness.client import fetch
from harness.load import Load
from harness.process import wait_until
from harness.proxy import Proxy
from harness.report import Table, Target
from harness.work import Work

QUIET = Load(connections=4, pause_ms=60, tenants=range(1, 2))
FLOOD = Load(connections=256, tenants=range(2, 3))


@dataclass(frozen=True)
class Round:
    alone_ms: float
    flooded_ms: float
    busy_percent: float


def run(bench: Bench) -> Iterator[Table]:
    work = Work(bench.size(1_000), path="/slow", slots=SLOTS)
    proxies = [bench.start(proxy) for proxy in bench.contenders(work)]
    results = bench.alternate(proxies, lambda proxy: measure(proxy, bench.options.seconds))

    growth = {name: [each.flooded_ms / each.alone_ms for each in rounds] for name, rounds in results.items()}
    app = f"an app of {SLOTS} slots at {SERVICE_SECONDS * 1000:.0f} ms"
    table = Table(f"The quiet tenant's p95 in a flood against its p95 alone, {app}", "×", growth)
    for name, rounds in results.items():
        alone, flooded = median(each.alone_ms for each in rounds), median(each.flooded_ms for each in rounds)
        table.remarks[name] = f"{flooded:.1f} ms against {alone:.1f} ms"
    table.targets.append(Target("tenantry", growth.get("tenantry", []), limit=2, aim=1.2))
    yield table

    busy = {name: [each.busy_percent for each in rounds] for name, rounds in results.items()}
    table = Table("The app's slots in use during the flood", "%", busy)
    yield table.compare("tenantry", ["haproxy"], limit=0.95, at_least=True)


def measure(proxy: Proxy, seconds: int) -> Round:
    def app() -> dict[str, float]:
        stats: dict[str, float] = json.loads(fetch(proxy.upstream_port, "/stats").body)
        return stats

    wait_until(lambda: app()["in_hand"] == 0, "the app to finish the last flood", pause=0.05)
    alone = QUIET.run(proxy, seconds)
    at_rest = app()["busy_seconds"]
    with FLOOD.meanwhile(proxy):
        wait_until(lambda: app()["busy_seconds"] > at_rest + SLOTS * 0.2, "the flood to build up", pause=0.05)
        first = app()
        flooded = QUIET.run(proxy, seconds)
        last = app()
    busy = (last["busy_seconds"] - first["busy_seconds"]) / (last["clock"] - first["clock"]) / SLOTS
    return Round(alone.p95_ms, flooded.p95_ms, busy * 100)
