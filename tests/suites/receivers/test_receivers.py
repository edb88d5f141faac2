"""What the proxy posts, as read by the libraries that receivers use."""

import base64
import contextlib
import json
import os
import queue
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import pytest
from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status
from standardwebhooks.webhooks import WebhookVerificationError

PATIENCE = 30
SECRET = base64.b64encode(os.urandom(32)).decode()


@dataclass
class Node:
    port: int
    posts: queue.Queue[tuple[bytes, dict[str, str]]]

    def get(self, target: str, headers: dict[str, str]) -> int:
        with contextlib.closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as connection:
            connection.request("GET", target, headers={"X-Tenant-ID": "acme", **headers})
            return connection.getresponse().status


@contextlib.contextmanager
def serve(folder: Path, config: str) -> Iterator[Node]:
    """Runs a node whose app is missing, and a receiver whose URL stands for RECEIVER in `config`."""
    posts: queue.Queue[tuple[bytes, dict[str, str]]] = queue.Queue()

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            posts.put((self.rfile.read(int(self.headers["Content-Length"])), dict(self.headers)))
            self.send_response(200)
            self.end_headers()

    receiver, log = ThreadingHTTPServer(("127.0.0.1", 0), Receiver), folder / "log"
    threading.Thread(target=receiver.serve_forever, daemon=True).start()
    (folder / "tenantry.toml").write_text(f"""
        server.listen = ["127.0.0.1:0"]
        admin.listen = "127.0.0.1:0"
        upstreams.default.servers = ["unix:missing.sock"]
        tenants = [{{ id = "acme", plan = "pro" }}]
        {config.replace("RECEIVER", f"http://127.0.0.1:{receiver.server_port}")}
    """)
    command = [os.environ["TENANTRY"], "--config", str(folder / "tenantry.toml"), "serve"]
    with receiver, log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            deadline = time.monotonic() + PATIENCE
            while not (port := re.search(r"  listening on http://127.0.0.1:(\d+)\n", log.read_text())):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.02)
            yield Node(int(port[1]), posts)
        finally:
            process.kill()
            receiver.shutdown()


def with_ids_in_base64(fields: dict[str, Any]) -> dict[str, Any]:
    """OTLP writes ids in hex, where protobuf's own JSON has base64."""
    for key in fields.keys() & {"traceId", "spanId", "parentSpanId"}:
        fields[key] = base64.b64encode(bytes.fromhex(fields[key])).decode()
    return fields


def test_a_span_fits_the_otlp_schema(tmp_path: Path) -> None:
    with serve(tmp_path, 'tracing = { url = "RECEIVER", service_name = "edge" }') as node:
        before = time.time_ns()
        sent = {"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01", "X-Request-ID": "one"}
        assert node.get("/orders?token=hunter2", sent) == 502
        body, headers = node.posts.get(timeout=PATIENCE)

    assert headers["content-type"] == "application/json"
    export = ParseDict(json.loads(body, object_hook=with_ids_in_base64), ExportTraceServiceRequest())
    [resource] = export.resource_spans
    [span] = resource.scope_spans[0].spans
    assert [(a.key, a.value.string_value) for a in resource.resource.attributes] == [("service.name", "edge")]
    assert (span.trace_id, span.parent_span_id, len(span.span_id)) == (b"\xab" * 16, b"\xcd" * 8, 8)
    assert (span.name, span.kind, span.status.code) == (
        "GET",
        Span.SPAN_KIND_SERVER,
        Status.STATUS_CODE_ERROR,
    )
    assert before <= span.start_time_unix_nano < span.end_time_unix_nano <= time.time_ns()
    assert {each.key: each.value.string_value or each.value.int_value for each in span.attributes} == {
        "tenant.id": "acme",
        "tenant.plan": "pro",
        "http.request.method": "GET",
        "http.response.status_code": 502,
        "server.address": "127.0.0.1",
        "url.path": "/orders",
        "client.address": "127.0.0.1",
        "tenantry.request_id": "one",
        "tenantry.resolved_by": "header",
        "tenantry.upstream": "default",
        "tenantry.refusal": "upstream_unavailable",
    }


def test_the_manuals_receiver_accepts_a_webhook_and_no_changed_one(tmp_path: Path) -> None:
    manual = (Path(__file__).parents[3] / "docs/webhooks.md").read_text()
    example: dict[str, Any] = {}
    exec(manual.split("```python")[1].split("```")[0], example)
    with serve(
        tmp_path, f'events.sinks = [{{ type = "webhook", url = "RECEIVER", secret = "{SECRET}" }}]'
    ) as node:
        node.get("/", {})
        body, headers = node.posts.get(timeout=PATIENCE)

    first = example["events_in"](SECRET, body, headers)[0]
    assert (first["event"], first["tenant"]) == ("tenant_bootstrapped", "acme")
    with pytest.raises(WebhookVerificationError):
        example["events_in"](SECRET, body.replace(b"acme", b"globex"), headers)
