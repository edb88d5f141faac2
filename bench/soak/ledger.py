"""What each host should answer and when, and the verdict on every answer that came."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

# How long a node may serve a tenant's former state, not counting faults that cut it off from the landlord.
GRACE = 3.0
UNKNOWN_HOST = "tenant_missing"

# The X-Tenant-* lines that the app got, sorted; or a refusal's code; or what went wrong.
Answer = tuple[str, ...] | str
Verdict = Literal["served", "refused", "in hand", "failed", "wrong"]


@dataclass
class Fault:
    kind: Literal["killed", "frozen"]
    victim: str
    began: float
    ended: float = math.inf


@dataclass
class Version:
    answer: Answer
    began: float
    committed: float = math.inf


@dataclass(frozen=True)
class Exchange:
    node: str
    host: str
    sent: float
    received: float
    answer: Answer


@dataclass
class Ledger:
    history: dict[str, list[Version]] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    verdicts: Counter[Verdict] = field(default_factory=Counter)
    examples: list[str] = field(default_factory=list)

    def record(self, exchange: Exchange) -> None:
        verdict = self.judge(exchange)
        self.verdicts[verdict] += 1
        if verdict in ("wrong", "failed") and self.verdicts[verdict] <= 5:
            versions = self.history[exchange.host][-3:]
            self.examples.append(f"{verdict}: {exchange}\n  after {self.faults[-1:]}\n  expected {versions}")

    def judge(self, exchange: Exchange) -> Verdict:
        if self._may_be(exchange.answer, exchange):
            return "refused" if isinstance(exchange.answer, str) else "served"
        if not isinstance(exchange.answer, str):
            return "wrong"
        if exchange.answer == "landlord_unavailable":
            is_cut_off = any(
                fault.began <= exchange.received and exchange.sent <= fault.ended + GRACE
                for fault in self._blinding(exchange.node)
            )
            return "refused" if is_cut_off and self._may_be(UNKNOWN_HOST, exchange) else "failed"
        suspect = exchange.node if exchange.answer.startswith("broken") else "app"
        was_in_hand = exchange.answer.startswith(("broken", "upstream_unavailable")) and any(
            (fault.kind, fault.victim) == ("killed", suspect)
            and exchange.sent <= fault.began <= exchange.received
            for fault in self.faults
        )
        return "in hand" if was_in_hand else "failed"

    def _may_be(self, answer: Answer, exchange: Exchange) -> bool:
        for version in reversed(self.history[exchange.host]):
            if version.answer == answer and version.began <= exchange.received:
                return True
            if self._known_by(version.committed, exchange.node) < exchange.sent:
                break
        return False

    def _known_by(self, committed: float, node: str) -> float:
        deadline = committed + GRACE
        for fault in self._blinding(node):
            if fault.began <= deadline:
                deadline = max(deadline, fault.ended + GRACE)
        return deadline

    def _blinding(self, node: str) -> list[Fault]:
        return [fault for fault in self.faults if fault.victim in ("landlord", node)]


def growth(samples: list[float]) -> float:
    """How far the last sample is above those of the run's first third, which is its warm-up."""
    return samples[-1] - max(samples[: max(len(samples) // 3, 1)])
