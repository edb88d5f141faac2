"""Memory with a million tenants, each with a domain, and the DSN from a template."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.coldstart import cold_starts
from harness.report import Table, Target


def run(bench: Bench) -> Iterator[Table]:
    rows = {name: [start.memory_mib for start in starts] for name, starts in cold_starts(bench).items()}
    table = Table(f"Memory once ready, {bench.size(1_000_000):,} tenants", "MiB", rows)
    table.targets.append(Target("tenantry", rows.get("tenantry", []), limit=200, unit="MiB"))
    yield table.compare("tenantry", ["haproxy"], limit=1 / 3, aim=1 / 5)
