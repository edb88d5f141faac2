"""Runs the chosen scenarios in turn and prints what they find."""

import os
import platform
import resource
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from harness import catalog, chart, options
from harness.bench import Bench
from harness.process import LOAD_CORES, PROXY_CORE, Failure
from harness.report import Table


def main() -> int:
    scenarios = catalog.find()
    chosen = options.parse(scenarios)
    if chosen.plan:
        print(f"{', '.join(chosen.scenarios)}: {chosen.rounds} rounds of {chosen.seconds} s")
        return 0

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(130))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    os.sched_setaffinity(0, LOAD_CORES)
    print(f"{processor()}, Linux {platform.release()}")
    print(f"Proxy on core {PROXY_CORE}; load, upstream and Postgres on {sorted(LOAD_CORES)}")

    tables: list[Table] = []
    failed: list[str] = []
    began = time.monotonic()
    with ExitStack() as whole_run:
        bench = Bench(chosen, whole_run)
        for name in chosen.scenarios:
            print(f"\n== {name} (at {time.monotonic() - began:.0f} s)", flush=True)
            try:
                with bench.scenario:
                    for table in scenarios[name].run(bench):
                        print(table.render(), flush=True)
                        tables.append(table)
            except (Failure, OSError) as failure:
                print(f"FAILED: {failure}", flush=True)
                failed.append(name)

    if chosen.chart:
        chosen.chart.write_text(chart.draw(tables))
    verdicts = [target.met for table in tables for target in table.targets if target.samples]
    print(
        f"\n{verdicts.count(True)} targets met, {verdicts.count(False)} missed; "
        f"failed scenarios: {', '.join(failed) or 'none'}; {time.monotonic() - began:.0f} s"
    )
    return 1 if failed else 0


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(models, platform.machine())


if __name__ == "__main__":
    sys.exit(main())
