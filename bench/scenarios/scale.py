"""tenantry's CPU per request with a million tenants against a thousand."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.cpu import Race
from harness.report import Table
from harness.work import Work


def run(bench: Bench) -> Iterator[Table]:
    sizes = bench.size(1_000_000), bench.size(1_000)
    many, few = (bench.tenantry(Work(tenants), f"{tenants:,} tenants") for tenants in sizes)
    table = Race(bench, [many, few]).table("HTTP/1.1, 1 KiB", charted=False)
    yield table.compare(many.name, [few.name], limit=1.15, aim=1.05)
