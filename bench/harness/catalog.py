"""Finds the scenarios: every module of the `scenarios` package is one."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import scenarios

from harness.report import Table

if TYPE_CHECKING:
    from harness.bench import Bench


@dataclass(frozen=True)
class Scenario:
    summary: str
    by_default: bool
    run: Callable[["Bench"], Iterable[Table]]


def find() -> dict[str, Scenario]:
    found = {}
    for entry in pkgutil.iter_modules(scenarios.__path__):
        module = importlib.import_module(f"scenarios.{entry.name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        by_default = getattr(module, "BY_DEFAULT", True)
        found[entry.name.replace("_", "-")] = Scenario(summary, by_default, module.run)
    return found
