"""CPU per request with a buffered JSON access log in each proxy."""

from collections.abc import Iterator

from harness.bench import Bench
from harness.cpu import Race
from harness.process import wait_until
from harness.proxy import Proxy
from harness.report import PEERS, Table
from harness.work import Work


def run(bench: Bench) -> Iterator[Table]:
    work = Work(bench.size(100_000), access_log=True)
    proxies = bench.contenders(work)
    race = Race(bench, proxies)
    for proxy in proxies:
        if race.answered[proxy.name]:
            require_lines(proxy, race.answered[proxy.name])
    table = race.table(f"HTTP/1.1, 1 KiB, with an access log, {work.tenants:,} tenants")
    yield table.compare("tenantry", PEERS, limit=1)


def require_lines(proxy: Proxy, requests: int) -> None:
    """Dropping lines would be a cheap way to win."""
    wait_until(
        lambda: proxy.access_log.read_bytes().count(b"\n") >= requests,
        f"{proxy.name} to log all of its {requests} requests",
        pause=0.2,
        patience=5,
    )
