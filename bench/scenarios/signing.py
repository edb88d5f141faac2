"""tenantry's CPU per request with and without [signing]."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.cpu import Race
from harness.process import Failure
from harness.report import Table
from harness.work import Work, domain

SIGNING = '[signing]\nkeys = ["a-key-that-is-only-for-the-benchmark"]'
# The target is no cost that shows, and rounds of one and the same build differ by about this much.
NOISE = 1.03


def run(bench: Bench) -> Iterator[Table]:
    work = Work(bench.size(100_000))
    signed = bench.tenantry(work, "signed", SIGNING)
    race = Race(bench, [signed, bench.tenantry(work, "unsigned")])
    got, _ = signed.echo(domain(1), forged=[])
    if "x-tenant-signature" not in got:
        raise Failure(f"[signing] is set, but the app got no signature: {got}")
    table = race.table(f"HTTP/1.1, 1 KiB, {work.tenants:,} tenants", charted=False)
    yield table.compare("signed", ["unsigned"], limit=NOISE)
