"""Time from a commit in the landlord until requests show it, with a million tenants and at half load."""

import random
import time
from collections.abc import Iterator
from contextlib import closing
from statistics import median, quantiles

from harness.bench import Bench
from harness.client import Client
from harness.landlord import Connection, Landlord
from harness.load import Load, peak_rate
from harness.process import wait_until
from harness.report import Table, Target
from harness.work import DOMAIN_SUFFIX, Work, tenant_id

COMMITS_A_ROUND = 100
CHANGE = "UPDATE tenantry.tenants SET dsn = %(dsn)s WHERE id = %(id)s"
CREATE = """
    WITH tenant AS (INSERT INTO tenantry.tenants (id, dsn) VALUES (%(id)s, %(dsn)s))
    INSERT INTO tenantry.domains (domain, tenant_id) VALUES (%(domain)s, %(id)s)
"""


def run(bench: Bench) -> Iterator[Table]:
    work = Work(bench.size(1_000_000))
    bench.scenario.callback(put_back, bench.landlord(work.tenants))
    proxy = bench.start(bench.tenantry(work))
    database = bench.scenario.enter_context(proxy.landlord.connect())
    client = bench.scenario.enter_context(closing(Client(proxy.port)))

    draw = random.Random(1)
    delays: dict[str, list[float]] = {"changed tenant": [], "new tenant": []}
    with Load.at_rate(peak_rate(proxy) / 2).meanwhile(proxy) as load:
        for number in range(COMMITS_A_ROUND * bench.options.rounds):
            dsn = f"postgres://db.internal/commit_{number}"
            for kind, statement, tenant in (
                ("changed tenant", CHANGE, tenant_id(draw.randint(1, work.tenants))),
                ("new tenant", CREATE, f"new{number}"),
            ):
                # Commits come at any moment, not just after the proxy's last sync.
                time.sleep(draw.uniform(0, 0.02))
                delays[kind].append(delay_ms(database, client, statement, tenant, dsn))

    p99 = {kind: [quantiles(samples, n=100, method="inclusive")[98]] for kind, samples in delays.items()}
    title = f"COMMIT sent to response received, p99, {work.tenants:,} tenants, {load[0].rate:,.0f} requests/s"
    table = Table(title, "ms", p99)
    for kind, samples in delays.items():
        table.remarks[kind] = f"p50 {median(samples):.2f} ms, slowest {max(samples):.2f} ms of {len(samples)}"
        table.targets.append(Target(kind, p99[kind], limit=20, aim=5, unit="ms"))
    yield table


def delay_ms(database: Connection, client: Client, statement: str, tenant: str, dsn: str) -> float:
    host = tenant + DOMAIN_SUFFIX
    with database.transaction():
        database.execute(statement, {"id": tenant, "dsn": dsn, "domain": host})
        began = time.monotonic()
    wait_until(
        lambda: client.fetch("/dsn", host).body == dsn, f"{tenant}'s new DSN", pause=0.0002, patience=30
    )
    return (time.monotonic() - began) * 1000


def put_back(landlord: Landlord) -> None:
    with landlord.unnoticed() as database:
        database.execute("DELETE FROM tenantry.domains WHERE tenant_id LIKE 'new%'")
        database.execute("DELETE FROM tenantry.tenants WHERE id LIKE 'new%'")
        database.execute("UPDATE tenantry.tenants SET dsn = NULL WHERE dsn IS NOT NULL")
