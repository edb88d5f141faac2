"""Time from start to ready with 100,000 stored certificates, and with none."""

import socket
import ssl
from collections.abc import Iterator
from pathlib import Path

from harness.bench import Bench
from harness.coldstart import cold_start
from harness.landlord import Landlord
from harness.process import free_port, output_of
from harness.report import Table
from harness.tenantry import Tenantry
from harness.work import Work, certificate, domain

# The target is no cost that shows, and starts of one and the same build differ by about this much.
NOISE = 1.1

STORE = """
    INSERT INTO tenantry.acme_certificates (domain, due_at, issued)
    SELECT domain, now() + '30 days', jsonb_build_object(
        'directory', %s::text, 'chain', %s::text, 'sealed_key', %s::text,
        'renew_at', to_char(now() + '30 days', 'YYYY-MM-DD"T00:00:00Z"'),
        'expires_at', to_char(now() + '60 days', 'YYYY-MM-DD"T00:00:00Z"'))
    FROM tenantry.domains
"""


def run(bench: Bench) -> Iterator[Table]:
    work = Work(bench.size(100_000))
    # Bound but not listening: a CA that is down, so nothing is ever issued.
    authority = bench.scenario.enter_context(socket.socket())
    authority.bind(("127.0.0.1", 0))
    directory, tls_port = f"https://127.0.0.1:{authority.getsockname()[1]}/directory", free_port()
    stored, none = (node(bench, work, name, directory, tls_port) for name in ("stored", "none"))
    key = "".join(Path(f"{certificate()}.key").read_text().splitlines()[1:-1])
    with stored.landlord.connect() as database:
        database.execute(STORE, [directory, certificate().read_text(), f"plain:{key}"])
        database.execute("VACUUM ANALYZE tenantry.acme_certificates")
        database.execute("CHECKPOINT")

    rows = bench.alternate([stored, none], lambda proxy: cold_start(proxy).seconds)
    bench.start(stored)
    # Raises unless the last stored certificate is served.
    with socket.create_connection(("127.0.0.1", tls_port), timeout=60) as plain:
        browser = ssl.create_default_context(cafile=certificate())
        browser.wrap_socket(plain, server_hostname=domain(work.tenants)).close()
    table = Table(f"Start to ready, {work.tenants:,} domains, with and without certificates", "s", rows)
    yield table.compare("stored", ["none"], limit=NOISE)


def node(bench: Bench, work: Work, name: str, directory: str, tls_port: int) -> Tenantry:
    acme = f"""
        [tls]
        listen = ["127.0.0.1:{tls_port}"]
        [tls.acme]
        directory = "{directory}"
        agree_to_terms = true
        ca_file = "{certificate()}"
        storage_key = "{"5a" * 32}"
    """
    landlord = Landlord(f"certificates_{name}", work.tenants)
    proxy = Tenantry(name, work, bench.upstream.port, bench.binary, landlord, acme)
    proxy.configure()
    output_of([bench.binary, "--config", proxy.config, "landlord", "setup"])
    return proxy
