"""Importing and exporting 100,000 tenants, and listing a million through the admin API."""

import json
import time
from collections.abc import Iterator

from harness.bench import Bench
from harness.client import Client
from harness.landlord import Landlord, maintenance_connection
from harness.process import Command, Failure, new_folder, output_of
from harness.report import Table
from harness.tenantry import Tenantry
from harness.work import Work, domain

TOKEN = "the-admin-token-of-the-benchmark"


class WithApi(Tenantry):
    def configure(self) -> Command:
        command = super().configure()
        self.config.write_text(self.config.read_text().replace("[admin]", f'[admin]\ntoken = "{TOKEN}"'))
        return command


def run(bench: Bench) -> Iterator[Table]:
    yield files(bench, bench.size(100_000))
    yield listings(bench, Work(bench.size(1_000_000)))


def files(bench: Bench, rows: int) -> Table:
    landlord, folder = Landlord("manage", 0), new_folder("manage")
    bench.scenario.callback(drop_database)
    config, sheet = folder / "tenantry.toml", folder / "tenants.csv"
    config.write_text(f"""
        landlord.url = "{landlord.url}"
        tenancy.base_domains = ["example.test"]
        upstreams.default.servers = ["http://127.0.0.1:{bench.upstream.port}"]
    """)
    lines = (f"t{n},Tenant {n},shop{n}.test,hello@shop{n}.test\n" for n in range(rows))
    sheet.write_text("id,name,domains,settings.mail.from\n" + "".join(lines))

    started = time.monotonic()
    output_of([bench.binary, "--config", config, "tenant", "import", sheet])
    imported = time.monotonic()
    export = output_of([bench.binary, "--config", config, "tenant", "export"])
    exported = time.monotonic()
    if (count := export.count("@")) != rows:
        raise Failure(f"imported {rows} tenants, and the export has {count}")
    times = {"import": [imported - started], "export": [exported - imported]}
    return Table(f"A CSV file of {rows:,} tenants", "s", times)


def listings(bench: Bench, work: Work) -> Table:
    landlord = bench.landlord(work.tenants)
    proxy = bench.start(WithApi("tenantry", work, bench.upstream.port, bench.binary, landlord, ""))
    client = Client(proxy.admin_port)
    bench.scenario.callback(client.close)

    def milliseconds(query: str, total: int) -> list[float]:
        samples = []
        for _ in range(bench.options.rounds):
            started = time.monotonic()
            client.request("GET", f"/v1/tenants?{query}", headers={"Authorization": f"Bearer {TOKEN}"})
            found = json.load(client.getresponse()).get("total")
            samples.append((time.monotonic() - started) * 1000)
            if found != total:
                raise Failure(f"/v1/tenants?{query} found {found} tenants, not {total}")
        return samples

    times = {"a page": milliseconds("", work.tenants), "a search": milliseconds(f"search={domain(7)}", 1)}
    return Table(f"Listing {work.tenants:,} tenants through the API", "ms", times)


def drop_database() -> None:
    with maintenance_connection() as server:
        server.execute("DROP DATABASE manage WITH (FORCE)")
