"""Changes tenants by plain SQL, and writes each change into the ledger before the landlord has it."""

import math
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from random import Random

import psycopg
from harness.landlord import Connection, Landlord
from harness.process import Failure
from harness.work import context, domain, tenant_id

from soak.ledger import UNKNOWN_HOST, Answer, Ledger, Version

# Only the first tenants change, so that requests often meet a change.
RESTLESS = 100
# Domains that pass from one tenant to another.
BRANDS = [f"brand{number}.test" for number in range(20)]
PAUSE = 0.05


@dataclass(frozen=True)
class Tenant:
    number: int
    status: str = "active"
    dsn: str | None = None

    @property
    def answer(self) -> Answer:
        if self.status != "active":
            return UNKNOWN_HOST if self.status == "deleted" else "tenant_suspended"
        headers = context(tenant_id(self.number)) | ({"X-Tenant-DB-DSN": self.dsn} if self.dsn else {})
        return tuple(sorted(f"{name.lower()}: {value}" for name, value in headers.items()))


class Tenants:
    def __init__(self, count: int, ledger: Ledger) -> None:
        self.landlord = Landlord("soak", count)
        self.ledger = ledger
        self.restless = [Tenant(number) for number in range(1, min(RESTLESS, count // 2) + 1)]
        self.restless_hosts = BRANDS + [domain(tenant.number) for tenant in self.restless]
        self.steady_hosts = [domain(number) for number in range(len(self.restless) + 1, count + 1)]
        self.owners: dict[str, int] = {}
        self.changes = 0
        self.stopping = threading.Event()
        self._database: Connection | None = None
        answers = {domain(number): Tenant(number).answer for number in range(1, count + 1)}
        for host, answer in (answers | dict.fromkeys(BRANDS, UNKNOWN_HOST)).items():
            ledger.history[host] = [Version(answer, -math.inf, -math.inf)]

    def keep_changing(self, random: Random) -> None:
        while not self.stopping.wait(PAUSE):
            tenant = random.choice(self.restless)
            status = random.choices(["active", "suspended", "deleted"], [8, 1, 1])[0]
            dsn = f"postgres://app:secret@db{self.changes}.internal:5432/tenant_{tenant_id(tenant.number)}"
            tenant = self.restless[tenant.number - 1] = replace(tenant, status=status, dsn=dsn)
            self.owners[random.choice(BRANDS)] = tenant.number
            brands = [brand for brand, owner in self.owners.items() if owner == tenant.number]
            self._change(tenant, [domain(tenant.number), *brands])

    def _change(self, tenant: Tenant, hosts: list[str]) -> None:
        version = Version(tenant.answer, time.monotonic())
        for host in hosts:
            self.ledger.history[host].append(version)
        # The write is safe to repeat, so a commit that an outage left in doubt is simply made again.
        while not self.stopping.is_set():
            with suppress(psycopg.OperationalError):
                self._write(tenant, hosts)
                version.committed = time.monotonic()
                self.changes += 1
                return
            if time.monotonic() > version.began + 120:
                raise Failure("the landlord has taken no write for 120 s")
            time.sleep(PAUSE)

    def _write(self, tenant: Tenant, hosts: list[str]) -> None:
        if self._database is None or self._database.closed:
            self._database = self.landlord.connect()
        name = tenant_id(tenant.number)
        with self._database.transaction():
            self._database.execute("DELETE FROM tenantry.domains WHERE domain = ANY(%s)", [hosts])
            if tenant.status == "deleted":
                self._database.execute("DELETE FROM tenantry.tenants WHERE id = %s", [name])
                return
            self._database.execute(
                "INSERT INTO tenantry.tenants (id, status, dsn) VALUES (%s, %s, %s)"
                " ON CONFLICT (id) DO UPDATE SET status = excluded.status, dsn = excluded.dsn",
                [name, tenant.status, tenant.dsn],
            )
            self._database.execute(
                "INSERT INTO tenantry.domains (domain, tenant_id) SELECT unnest(%s::text[]), %s",
                [hosts, name],
            )
