"""Two nodes under load while tenants change, configs reload and processes are killed or frozen.

Every answer is checked against what the landlord held for that host at the time. The run is made of cycles:
all six faults in an order drawn from the seed, then a pause in which memory and descriptors are read.
"""

import asyncio
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from random import Random
from typing import Literal

from harness.bench import Bench
from harness.process import MIB, Failure
from harness.report import Table, Target
from soak.ledger import Fault, Ledger, growth
from soak.tenants import Tenants
from soak.traffic import Client
from soak.victims import App, Node, Postgres, Victim

BY_DEFAULT = False

TENANTS = 10_000
CLIENTS = 32
CYCLE_SECONDS = 60
RELOAD_SECONDS = 1
# Long enough for a node to close its unused upstream connections.
REST_SECONDS = 1.5
MEMORY_SLACK_MIB = 4
DESCRIPTOR_SLACK = 4


def run(bench: Bench) -> Iterator[Table]:
    soak = Soak(bench)
    asyncio.run(soak.run(bench.options.duration))
    verdicts = soak.ledger.verdicts
    logs = "".join(node.process.log.read_text() for node in soak.nodes)
    counts = {
        "served with the right context": verdicts["served"],
        "rightly refused": verdicts["refused"],
        "lost in a killed process's hands": verdicts["in hand"],
        "tenant changes": soak.tenants.changes,
        "reloads": logs.count("reloaded the config"),
        "faults": len(soak.ledger.faults),
    }
    title = f"Soak, seed {bench.options.seed}: {bench.size(TENANTS):,} tenants, {CLIENTS} clients"
    table = Table("\n".join([title, *(f"  {name}: {count:,}" for name, count in counts.items())]), "", {})
    table.targets = [
        Target("requests with a wrong context", [verdicts["wrong"]], 0, unit=""),
        Target("other failed requests", [verdicts["failed"]], 0, unit=""),
        Target(
            "failed reloads and panics", [logs.count("keeping the old") + logs.count("panicked")], 0, unit=""
        ),
        Target("growth of memory", [growth(soak.memory)], MEMORY_SLACK_MIB, unit="MiB"),
        Target("growth of descriptors", [growth(soak.descriptors)], DESCRIPTOR_SLACK, unit=""),
    ]
    yield table
    missed = [target.label for target in table.targets if not target.met]
    missed += [
        f"none {name}"
        for name in ("served with the right context", "tenant changes", "reloads")
        if not counts[name]
    ]
    if missed:
        raise Failure("\n".join([", ".join(missed), *soak.ledger.examples, logs[-3000:]]))


class Soak:
    def __init__(self, bench: Bench) -> None:
        self.random = Random(bench.options.seed)
        self.ledger = Ledger()
        self.tenants = Tenants(bench.size(TENANTS), self.ledger)
        self.postgres = Postgres()
        self.apps = [App("app"), App("app")]
        self.nodes = [Node(name, bench.binary, self.tenants.landlord.url, self.apps) for name in ("a", "b")]
        # Of the first node, which is never killed, so that a leak has the whole run to show.
        self.memory: list[float] = []
        self.descriptors: list[float] = []
        for child in (*self.apps, *self.nodes):
            bench.scenario.callback(child.kill)
            child.start()

    async def run(self, seconds: int) -> None:
        cycles = max(seconds // CYCLE_SECONDS, 2)
        changing = asyncio.create_task(
            asyncio.to_thread(self.tenants.keep_changing, Random(self.random.random()))
        )
        try:
            for cycle in range(cycles):
                await self.cycle(max(seconds / cycles - REST_SECONDS, 1))
                await self.measure_at_rest()
                print(
                    f"cycle {cycle + 1} of {cycles}: {self.ledger.verdicts.total():,} requests so far; "
                    f"{self.memory[-1]:.1f} MiB and {self.descriptors[-1]} descriptors at rest",
                    flush=True,
                )
        finally:
            self.tenants.stopping.set()
            await changing

    async def cycle(self, seconds: float) -> None:
        stopping = asyncio.Event()
        hosts = [self.tenants.steady_hosts, self.tenants.restless_hosts]
        clients = [
            Client(self.nodes, hosts[n % 2], self.ledger, self.random.random()) for n in range(CLIENTS)
        ]
        work = asyncio.gather(self.keep_reloading(stopping), *(client.run(stopping) for client in clients))
        faults: list[tuple[Literal["killed", "frozen"], Victim]] = [
            ("killed", self.postgres),
            ("frozen", self.postgres),
            ("killed", self.random.choice(self.apps)),
            ("frozen", self.random.choice(self.apps)),
            ("killed", self.nodes[1]),
            ("frozen", self.random.choice(self.nodes)),
        ]
        self.random.shuffle(faults)
        began, turn = time.monotonic(), seconds / len(faults)
        try:
            for done, (kind, victim) in enumerate(faults, 1):
                await asyncio.sleep(turn * 0.2)
                await self.inflict(kind, victim, turn * self.random.uniform(0.3, 0.6))
                await asyncio.sleep(began + done * turn - time.monotonic())
        finally:
            stopping.set()
            await work

    async def inflict(self, kind: Literal["killed", "frozen"], victim: Victim, seconds: float) -> None:
        fault = Fault(kind, victim.name, time.monotonic())
        self.ledger.faults.append(fault)
        if kind == "frozen":
            victim.send(signal.SIGSTOP)
            try:
                await asyncio.sleep(seconds)
            finally:
                victim.send(signal.SIGCONT)
        else:
            # This blocks the clients, so each request is sent either before the death or after it.
            victim.kill()
            await asyncio.sleep(seconds)
            await asyncio.to_thread(victim.start)
        fault.ended = time.monotonic()

    async def keep_reloading(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            for node in self.nodes:
                if node.is_up:
                    node.reload()
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(stopping.wait(), RELOAD_SECONDS)

    async def measure_at_rest(self) -> None:
        # The least of several readings leaves out a health check's connection.
        readings = []
        for _ in range(10):
            await asyncio.sleep(REST_SECONDS / 10)
            readings.append(self.nodes[0].descriptors())
        self.descriptors.append(min(readings))
        self.memory.append(self.nodes[0].process.memory() / MIB)
