"""Memory and landlord queries under a flood of host names that no tenant has."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.client import fetch
from harness.load import Load
from harness.process import MIB, Failure
from harness.report import Table, Target
from harness.work import DOMAIN_SUFFIX, Work

NAMES = range(10**9)
MOST_QUERIES_A_SECOND = 500


def run(bench: Bench) -> Iterator[Table]:
    proxy = bench.start(bench.tenantry(Work(bench.size(100_000))))
    refusal = fetch(proxy.port, "/small", f"nobody{DOMAIN_SUFFIX}")
    if refusal.status != 404:
        raise Failure(f"an unknown host got {refusal.status}, not 404")

    # The first flood opens as many connections as the last, so their buffers are not taken for growth.
    Load(512, tenants=NAMES, unknown=True).run(proxy, bench.options.seconds)
    memory = {"before": [proxy.process.memory() / MIB]}
    queries = Table("Landlord queries during a flood of unknown host names", "/s", {})
    names = 0
    for connections in (32, 512):
        before = proxy.landlord.statements_run()
        flood = Load(connections, tenants=NAMES, unknown=True)
        outcome = flood.run(proxy, bench.options.seconds * bench.options.rounds)
        row = f"{connections} connections"
        queries.rows[row] = [(proxy.landlord.statements_run() - before) / outcome.seconds]
        queries.remarks[row] = f"{outcome.rate:,.0f} refusals/s"
        names += outcome.requests
    memory["after"] = [proxy.process.memory() / MIB]

    queries.targets.append(Target("highest", max(queries.rows.values()), MOST_QUERIES_A_SECOND, unit="/s"))
    yield queries
    yield Table(f"Memory around {names:,} unknown names", "MiB", memory).compare(
        "after", ["before"], limit=1.05
    )
