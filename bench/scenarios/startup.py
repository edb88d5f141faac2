"""Time from start until the last of a million tenants is served."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.coldstart import cold_starts
from harness.report import Table


def run(bench: Bench) -> Iterator[Table]:
    rows = {name: [start.seconds for start in starts] for name, starts in cold_starts(bench).items()}
    table = Table(f"Start to ready, {bench.size(1_000_000):,} tenants", "s", rows)
    yield table.compare("tenantry", ["nginx"], limit=1).compare("tenantry", ["haproxy"], aim=1)
