"""CPU time per request. With few cores the load side limits throughput, so this is the figure to compare."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from harness import http2
from harness.bench import Bench
from harness.load import Load
from harness.proxy import Proxy
from harness.report import Table


class Race:
    """Starts the proxies, warms them up and measures them in alternating rounds."""

    def __init__(self, bench: Bench, proxies: Sequence[Proxy]) -> None:
        self.options = bench.options
        self.answered: Counter[str] = Counter()
        if self.options.keep:
            proxies = proxies[:1]
        for proxy in proxies:
            bench.start(proxy)
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda proxy: self._turn(proxy, 1), proxies))

        if self.options.keep:
            self._turns = {proxy.name: [self._keep(proxy, self.options.keep)] for proxy in proxies}
        else:
            self._turns = bench.alternate(proxies, self._round)

    def table(self, work: str, charted: bool = True) -> Table:
        costs = {name: [cost for cost, _ in turns] for name, turns in self._turns.items()}
        table = Table(f"CPU per request: {work}", "µs", costs, chart_label=work if charted else None)
        for name, turns in self._turns.items():
            table.remarks[name] = f"{median(rate for _, rate in turns):,.0f} requests/s"
        return table

    def _round(self, proxy: Proxy) -> tuple[float, float]:
        # No target hangs on the relay, so it gets little of the time.
        return self._turn(proxy, 1 if proxy.name == "relay" else self.options.seconds)

    def _keep(self, proxy: Proxy, seconds: int) -> tuple[float, float]:
        print(
            f"{proxy.name} is under load for {seconds} s: perf record -g -p {proxy.process.pid}", flush=True
        )
        return self._turn(proxy, seconds)

    def _turn(self, proxy: Proxy, seconds: int) -> tuple[float, float]:
        """Microseconds per request, and requests per second."""
        before = proxy.process.cpu_seconds()
        if proxy.work.protocol == "http2":
            requests = http2.run(proxy, seconds)
        else:
            # Answers still on their way at the end cost CPU but are not counted, so large ones are kept few.
            requests = (
                Load(connections=16 if proxy.work.path == "/large" else 64).run(proxy, seconds).requests
            )
        self.answered[proxy.name] += requests
        return (proxy.process.cpu_seconds() - before) * 1e6 / requests, requests / seconds
