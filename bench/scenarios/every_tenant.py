"""Memory once every one of a million tenants has been requested."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.load import Load
from harness.process import MIB
from harness.proxy import Proxy
from harness.report import Table, Target
from harness.work import Work

CONNECTIONS = 64


def run(bench: Bench) -> Iterator[Table]:
    work = Work(bench.size(1_000_000))
    proxy = bench.start(bench.tenantry(work))
    rows = {"none requested": [proxy.process.memory() / MIB]}
    middle = work.tenants // 2
    for name, tenants in (("half", range(1, middle)), ("all", range(middle, work.tenants + 1))):
        request_each(proxy, tenants)
        rows[f"{name} requested"] = [proxy.process.memory() / MIB]

    table = Table(f"Memory as {work.tenants:,} tenants are requested in turn", "MiB", rows)
    table.targets.append(Target("all requested", rows["all requested"], limit=200, unit="MiB"))
    yield table.compare("all requested", ["half requested"], limit=1.05)


def request_each(proxy: Proxy, tenants: range) -> None:
    while tenants:
        answered = Load(CONNECTIONS, tenants=tenants, in_order=True).run(proxy, 2).requests
        # Answers come out of order, so the next run goes over the last ones again.
        tenants = tenants[max(answered - CONNECTIONS, 1) :]
