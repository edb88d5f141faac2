"""The slowest request while one UPDATE changes 100,000 of a million tenants."""

import time
from collections.abc import Iterator

from harness.bench import Bench
from harness.client import fetch
from harness.landlord import Landlord
from harness.load import Load, peak_rate
from harness.process import wait_until
from harness.report import Table, Target
from harness.work import ID_PREFIX, Work, domain

MOVED = "postgres://db2.internal/"
# The sync shares the proxy's one core, so a request may wait a few scheduler slices. Longer is a stall.
STALL_MS = 50


def run(bench: Bench) -> Iterator[Table]:
    work, rows = Work(bench.size(1_000_000)), bench.size(100_000)
    bench.scenario.callback(put_back, bench.landlord(work.tenants))
    proxy = bench.start(bench.tenantry(work))
    load = Load.at_rate(peak_rate(proxy) / 4)
    before = load.run(proxy, bench.options.seconds)

    def is_served() -> bool:
        some = [*range(1, rows, max(rows // 20, 1)), rows]
        return all(fetch(proxy.port, "/dsn", domain(number)).body.startswith(MOVED) for number in some)

    with proxy.landlord.connect() as database, load.meanwhile(proxy) as during:
        database.execute(
            "UPDATE tenantry.tenants SET dsn = %s || id"
            " WHERE id IN (SELECT %s || n FROM generate_series(1, %s::int) n)",
            [MOVED, ID_PREFIX, rows],
        )
        committed = time.monotonic()
        wait_until(is_served, "the update to be served", pause=0.05)
        took = time.monotonic() - committed
        # Freeing what the update replaced could stall requests too.
        time.sleep(1)

    outcomes = {"before": before, "during": during[0]}
    title = f"Slowest request around an UPDATE of {rows:,} rows, served {took:.2f} s after its commit"
    table = Table(title, "ms", {name: [outcome.max_ms] for name, outcome in outcomes.items()})
    for name, outcome in outcomes.items():
        table.remarks[name] = f"p99 {outcome.p99_ms:.2f} ms of {outcome.requests:,} requests, none failed"
    table.targets.append(Target("during", table.rows["during"], limit=STALL_MS, unit="ms"))
    yield table


def put_back(landlord: Landlord) -> None:
    with landlord.unnoticed() as database:
        database.execute("UPDATE tenantry.tenants SET dsn = NULL WHERE dsn IS NOT NULL")
