"""Tables of samples, and the targets that they meet or miss."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

PEERS = ("nginx", "haproxy")


@dataclass(frozen=True)
class Target:
    """Judged by the median sample. `limit` must be reached; `aim` is what we are after."""

    label: str
    samples: Sequence[float]
    limit: float | None
    aim: float | None = None
    unit: str = "×"
    at_least: bool = False

    @property
    def met(self) -> bool | None:
        return None if self.limit is None else self._reaches(self.limit)

    def render(self) -> str:
        if not self.samples:
            return f"  {self.label}: not measured"
        parts = [f"{self.label}: {figure(median(self.samples))} {self.unit} {spread(self.samples)}".rstrip()]
        for kind, bound in (("target", self.limit), ("aim", self.aim)):
            if bound is not None:
                verdict = "met" if self._reaches(bound) else "MISSED" if kind == "target" else "missed"
                parts.append(f"{kind} {'≥' if self.at_least else '≤'} {figure(bound)} {verdict}")
        return "  " + " | ".join(parts)

    def _reaches(self, bound: float) -> bool:
        return median(self.samples) >= bound if self.at_least else median(self.samples) <= bound


@dataclass
class Table:
    """A row of samples, one a round, for each thing measured."""

    title: str
    unit: str
    rows: dict[str, list[float]]
    chart_label: str | None = None
    remarks: dict[str, str] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)

    def compare(
        self,
        name: str,
        against: Sequence[str],
        limit: float | None = None,
        aim: float | None = None,
        at_least: bool = False,
    ) -> "Table":
        """Adds a target for a row's ratio to the lowest of other rows, taken round by round."""
        rivals = [rival for rival in against if rival in self.rows]
        best = min(rivals, key=lambda rival: median(self.rows[rival]), default=" or ".join(against))
        label = f"{name} / {best}" + (" (the better peer)" if len(rivals) > 1 and name in self.rows else "")
        self.targets.append(Target(label, self._ratios(name, best), limit, aim, at_least=at_least))
        return self

    def render(self) -> str:
        width = max(map(len, self.rows), default=0)
        lines = [self.title]
        for name, samples in self.rows.items():
            middle = f"{figure(median(samples)):>9} {self.unit}"
            line = f"  {name:{width}} {middle}  {spread(samples):20} {self.remarks.get(name, '')}"
            lines.append(line.rstrip())
        lines += [target.render() for target in self.targets]
        if ratios := self._ratios("tenantry", "baseline"):
            lines.append(Target("tenantry / baseline", ratios, None).render())
        return "\n".join(lines)

    def _ratios(self, name: str, rival: str) -> list[float]:
        pairs = zip(self.rows.get(name, []), self.rows.get(rival, []), strict=False)
        return [ours / theirs if theirs else float("inf") for ours, theirs in pairs]


def figure(value: float) -> str:
    return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"


def spread(samples: Sequence[float]) -> str:
    return f"({figure(min(samples))} to {figure(max(samples))})" if len(samples) > 1 else ""
