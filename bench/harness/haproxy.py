"""HAProxy as a tenant router (one `map_str` from host to id), and as a bare TCP relay."""

import contextlib
import socket
import threading
from pathlib import Path

from harness.client import fetch
from harness.process import Command, Failure
from harness.proxy import Proxy
from harness.work import certificate, context, domain_map

LOG_FORMAT = (
    '{"time":"%t","request_id":"%[var(txn.id),json]","tenant":"%[var(txn.tenant)]","client":"%ci",'
    '"method":"%HM","host":"%[var(txn.host),json]","path":"%HPO","status":%ST,"bytes":%B,"duration":%Ta}'
)

# Without `no strict-limits` it wants two descriptors for each connection, though an idle one has only one.
PREAMBLE = """
global
    nbthread 1
    maxconn 12000
    no strict-limits
    {tuning}
defaults
    timeout connect 5s
    timeout client 600s
    timeout server 60s
"""


class Haproxy(Proxy):
    def configure(self) -> Command:
        work = self.work
        tls = ""
        if work.scheme == "https":
            tls = f"ssl crt {certificate()} alpn {'h2' if work.protocol == 'http2' else 'http/1.1'}"
        headers = {
            **context("%[var(txn.tenant)]"),
            "X-Forwarded-For": "%[src]",
            "X-Forwarded-Proto": work.scheme,
            "X-Forwarded-Host": "%[var(txn.host)]",
        }
        # The prefix rule has just removed a client's X-Tenant-*, so adding is enough for those.
        set_headers = "\n".join(
            f"http-request {'add' if name.startswith('X-Tenant-') else 'set'}-header {name} {value}"
            for name, value in headers.items()
        )
        large = work.path == "/large"
        config = f"""
            {self.log_ring() if work.access_log else ""}
            listen tenants
                mode http
                bind 127.0.0.1:{self.port} {tls}
                {"log ring@access format raw local0" if work.access_log else ""}
                {f"log-format '{LOG_FORMAT}'" if work.access_log else ""}
                {"option splice-response" if large else ""}
                option http-restrict-req-hdr-names delete
                http-reuse always
                http-request set-var(txn.host) req.hdr(host),field(1,:),lower
                http-request set-var(txn.tenant) var(txn.host),map_str({domain_map(work.tenants, "")})
                http-request deny deny_status 404 unless {{ var(txn.tenant) -m found }}
                http-request del-header x-tenant- -m beg
                {set_headers}
                http-request add-header X-Request-ID %[uuid] unless {{ req.hdr(x-request-id) -m found }}
                http-request set-var(txn.id) req.hdr(x-request-id)
                http-response set-header X-Request-ID %[var(txn.id)]
                server app 127.0.0.1:{self.upstream_port} {f"maxconn {work.slots}" if work.slots else ""}
        """
        return haproxy_command(self.folder, config, "tune.pipesize 1048576" if large else "")

    def log_ring(self) -> str:
        """HAProxy writes no files. Its buffered log is a ring that it sends on to a collector."""
        listener = socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=collect, args=(listener, self.access_log), daemon=True).start()
        return f"""
            ring access
                format raw
                size 4194304
                server collector 127.0.0.1:{listener.getsockname()[1]}
        """


class Relay(Proxy):
    """Copies bytes and understands none: the least that any proxy can cost."""

    def configure(self) -> Command:
        config = f"""
            listen relay
                mode tcp
                bind 127.0.0.1:{self.port}
                server app 127.0.0.1:{self.upstream_port}
        """
        return haproxy_command(self.folder, config, "")

    def check(self) -> None:
        if (status := fetch(self.port, self.work.path).status) != 200:
            raise Failure(f"the relay answered {status}")


def haproxy_command(folder: Path, sections: str, tuning: str) -> Command:
    config = folder / "haproxy.cfg"
    config.write_text(f"{PREAMBLE.format(tuning=tuning)}{sections.rstrip()}\n")
    return ["haproxy", "-db", "-f", config]


def collect(listener: socket.socket, log: Path) -> None:
    with listener, log.open("wb", buffering=0) as file, contextlib.suppress(ConnectionError):
        connection, _ = listener.accept()
        with connection:
            while lines := connection.recv(1 << 20):
                file.write(lines)
