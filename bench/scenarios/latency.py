"""p99 latency at half load: all get half the rate that the slowest peer can keep up."""

from collections.abc import Iterator
from statistics import median

from harness.bench import Bench
from harness.load import Load, peak_rate
from harness.report import PEERS, Table
from harness.work import Work


def run(bench: Bench) -> Iterator[Table]:
    proxies = [bench.start(proxy) for proxy in bench.contenders(Work(bench.size(100_000)))]
    most = {proxy.name: peak_rate(proxy) for proxy in proxies}
    rate = min([most[peer] for peer in PEERS if peer in most] or most.values()) / 2
    outcomes = bench.alternate(proxies, lambda proxy: Load.at_rate(rate).run(proxy, bench.options.seconds))

    rows = {name: [outcome.p99_ms for outcome in rounds] for name, rounds in outcomes.items()}
    table = Table(f"p99 latency with {rate:,.0f} requests/s offered", "ms", rows)
    for name, rounds in outcomes.items():
        p50, reached = median(each.p50_ms for each in rounds), median(each.rate for each in rounds)
        table.remarks[name] = f"p50 {p50:.2f} ms, {reached:,.0f} requests/s"
    yield table.compare("tenantry", PEERS, limit=1)
