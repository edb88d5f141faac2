"""The command line of bench/run."""

import argparse
from dataclasses import dataclass
from pathlib import Path

from harness.catalog import Scenario

PROXIES = ["tenantry", "nginx", "haproxy", "relay"]


@dataclass(frozen=True)
class Options:
    scenarios: list[str]
    rounds: int
    seconds: int
    proxies: list[str]
    shrink: int
    baseline: Path | None
    keep: int | None
    chart: Path | None
    duration: int
    seed: int
    plan: bool


def parse(scenarios: dict[str, Scenario]) -> Options:
    listing = "\n".join(
        f"  {name:15}{scenario.summary}{'' if scenario.by_default else ' Runs only when named.'}"
        for name, scenario in scenarios.items()
    )
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures the release build, or the binary that $TENANTRY names, beside its peers.\n"
        "Exits 1 if a proxy answers wrongly or a scenario cannot run.\n"
        "A missed target is only reported, except in the soak.",
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    flag = parser.add_argument
    flag("scenarios", nargs="*", metavar="SCENARIO", help="default: all")
    flag("--rounds", type=positive, default=3, metavar="N", help="turns that each proxy takes (%(default)s)")
    flag("--seconds", type=positive, default=2, metavar="N", help="length of a turn (%(default)s)")
    flag("--proxies", type=proxies, default=PROXIES, metavar="A,B", help=f"some of {','.join(PROXIES)}")
    flag("--shrink", type=positive, default=1, metavar="N", help="divide tenant and connection counts by N")
    flag("--baseline", type=Path, metavar="BINARY", help="a second tenantry to run beside the first")
    flag(
        "--keep",
        type=positive,
        metavar="SECONDS",
        help="in a CPU scenario: print tenantry's pid and keep it alone under load, for a profiler",
    )
    flag("--chart", type=Path, metavar="FILE.svg", help="draw the CPU scenarios")
    flag("--duration", type=positive, default=600, metavar="SECONDS", help="of the soak (%(default)s)")
    flag("--seed", type=positive, default=1, metavar="N", help="of the soak's choices (%(default)s)")
    flag("--plan", action="store_true", help=argparse.SUPPRESS)

    given = parser.parse_intermixed_args()
    if unknown := [name for name in given.scenarios if name not in scenarios]:
        parser.error(f"no scenario {unknown[0]}; there are: {', '.join(scenarios)}")
    if given.chart and not given.chart.parent.is_dir():
        parser.error(f"--chart: there is no folder {given.chart.parent}")
    if given.baseline and not given.baseline.is_file():
        parser.error(f"--baseline: there is no file {given.baseline}")
    given.scenarios = given.scenarios or [name for name, each in scenarios.items() if each.by_default]
    return Options(**vars(given))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number above 0")
    return int(text)


def proxies(text: str) -> list[str]:
    names = text.split(",")
    if unknown := [name for name in names if name not in PROXIES]:
        raise argparse.ArgumentTypeError(f"no proxy {unknown[0]}; there are: {','.join(PROXIES)}")
    return names
