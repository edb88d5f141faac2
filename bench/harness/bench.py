"""What a scenario is handed: the options, the shared services, and proxies that end with the scenario."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from harness.haproxy import Haproxy, Relay
from harness.landlord import Landlord
from harness.nginx import Nginx
from harness.options import Options
from harness.proxy import Proxy
from harness.tenantry import Tenantry
from harness.upstream import Upstream
from harness.work import Work

AnyProxy = TypeVar("AnyProxy", bound=Proxy)
Sample = TypeVar("Sample")


class Bench:
    def __init__(self, options: Options, whole_run: ExitStack) -> None:
        self.options = options
        self.binary = Path(os.environ["TENANTRY"])
        self.upstream = Upstream(whole_run)
        # Unwound after each scenario, however it ends.
        self.scenario = ExitStack()
        self._landlords: dict[int, Landlord] = {}

    def size(self, full: int) -> int:
        return max(full // self.options.shrink, 10)

    def landlord(self, tenants: int) -> Landlord:
        """Seeded once and shared by all scenarios, so one that writes to it must put things back."""
        if tenants not in self._landlords:
            self._landlords[tenants] = Landlord(f"landlord_{tenants}", tenants)
        return self._landlords[tenants]

    def tenantry(
        self, work: Work, name: str = "tenantry", more_config: str = "", binary: Path | None = None
    ) -> Tenantry:
        landlord = self.landlord(work.tenants)
        return Tenantry(name, work, self._upstream_port(work), binary or self.binary, landlord, more_config)

    def contenders(self, work: Work, names: Sequence[str] = ("tenantry", "nginx", "haproxy")) -> list[Proxy]:
        """Those of the named proxies that the command line asks for, not yet started."""
        makers: dict[str, Callable[[], Proxy]] = {
            "tenantry": lambda: self.tenantry(work),
            "nginx": lambda: Nginx("nginx", work, self._upstream_port(work)),
            "haproxy": lambda: Haproxy("haproxy", work, self._upstream_port(work)),
            "relay": lambda: Relay("relay", work, self.upstream.unchecked_port),
        }
        proxies = [makers[name]() for name in names if name in self.options.proxies]
        if self.options.baseline and "tenantry" in names:
            proxies.append(self.tenantry(work, "baseline", binary=self.options.baseline.resolve()))
        return proxies

    def start(self, proxy: AnyProxy) -> AnyProxy:
        proxy.start()
        self.scenario.callback(proxy.stop)
        return proxy

    def alternate(
        self, proxies: Sequence[Proxy], measure: Callable[[Proxy], Sample]
    ) -> dict[str, list[Sample]]:
        """One sample of each proxy a round. The order turns, so a drifting machine favours none."""
        samples: dict[str, list[Sample]] = {proxy.name: [] for proxy in proxies}
        for turn in range(self.options.rounds):
            for place in range(len(proxies)):
                proxy = proxies[(turn + place) % len(proxies)]
                samples[proxy.name].append(measure(proxy))
        return samples

    def _upstream_port(self, work: Work) -> int:
        return self.upstream.app_port if work.slots else self.upstream.port
