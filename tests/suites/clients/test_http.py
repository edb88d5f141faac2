"""Each HTTP version, from curl and nghttp2, to gunicorn."""

import hashlib
import json
import subprocess

import pytest
from app import BLOCK
from clients import ACME, SECURE_ACME, curl, curl_command, run
from rig import Proxy, Rig

MIB = 1 << 20
WAYS = [
    pytest.param(["--http1.0", ACME], "1", id="http1.0"),
    pytest.param(["--http1.1", ACME], "1.1", id="http1.1"),
    pytest.param(["--http2", ACME], "1.1", id="h2c-offer"),
    pytest.param(["--http2-prior-knowledge", ACME], "2", id="h2c"),
    pytest.param(["--http1.0", "--no-alpn", SECURE_ACME], "1", id="tls-http1.0"),
    pytest.param(["--http1.1", SECURE_ACME], "1.1", id="tls-http1.1"),
    pytest.param(["--http2", SECURE_ACME], "2", id="tls-http2"),
]


@pytest.mark.parametrize(("way", "version"), WAYS)
def test_a_request_arrives_as_sent_with_its_context(proxy: Proxy, way: list[str], version: str) -> None:
    *flags, origin = way
    target, trace = "/files/%2F//x?a=1;b=2", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
    headers = ["-H", "X-Tenant-ID: globex", "-H", f"traceparent: {trace}", "-H", "X-Forwarded-For: 192.0.2.1"]
    reply = curl(proxy, *flags, *headers, "--data-binary", "hello", origin + target)
    seen = reply.seen
    assert reply.version == version
    assert (seen["x_tenant_id"], seen["host"], seen["target"]) == ("acme", "acme.example.test", target)
    assert (seen["size"], seen["length"], seen["traceparent"]) == (5, "5", trace)
    assert (seen["x_forwarded_for"], seen["x_forwarded_proto"]) == ("127.0.0.1", origin.partition(":")[0])
    assert [seen["x_request_id"]] == reply.headers["x-request-id"]
    assert "upgrade" not in seen


@pytest.mark.parametrize("flags", [["--h1"], ["--max-concurrent-streams", "8"]], ids=["http1.1", "http2"])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_h2load_gets_every_answer(proxy: Proxy, scheme: str, flags: list[str]) -> None:
    port = proxy.port if scheme == "http" else proxy.tls_port
    url = f"{scheme}://acme.example.test/"
    report = run("h2load", "-n", "300", "-c", "4", *flags, f"--connect-to=127.0.0.1:{port}", url).stdout
    assert "300 succeeded, 0 failed" in report
    assert "300 2xx" in report


def test_nghttp_uploads_and_downloads_through_small_windows(proxy: Proxy, rig: Rig) -> None:
    (rig.folder / "upload").write_bytes(BLOCK * 32)
    nghttp = ["nghttp", "--window-bits=12", "-H", ":authority: acme.example.test"]
    origin = f"http://127.0.0.1:{proxy.port}"
    seen = json.loads(run(*nghttp, "--data", rig.folder / "upload", "--no-content-length", origin).stdout)
    assert (seen["x_tenant_id"], seen["sha256"]) == ("acme", hashlib.sha256(BLOCK * 32).hexdigest())
    assert subprocess.check_output([*nghttp, f"{origin}/blocks?8"]) == BLOCK * 8


@pytest.mark.parametrize("flag", ["--http1.1", "--http2"])
def test_an_event_arrives_before_its_stream_ends(proxy: Proxy, rig: Rig, flag: str) -> None:
    gate = rig.folder / "gate"
    client = rig.start(*curl_command(proxy, flag, "--no-buffer", f"{SECURE_ACME}/events?{gate}"))
    client.wait_for_log("data: first")
    assert client.child.poll() is None
    gate.touch()
    assert client.child.wait() == 0
    assert client.log.read_text() == "data: first\n\ndata: last\n\n"


@pytest.mark.parametrize("flag", ["--http1.1", "--http2-prior-knowledge"])
def test_large_bodies_pass_in_constant_memory(proxy: Proxy, rig: Rig, flag: str) -> None:
    size, upload = 192 * MIB, rig.folder / "upload"
    with upload.open("wb") as file:
        file.truncate(size)
    curl(proxy, flag, ACME)
    before = proxy.peak_memory()

    assert curl(proxy, flag, "--upload-file", str(upload), f"{ACME}/in").seen["size"] == size
    download = ["--output", "/dev/null", "--write-out", "%{size_download}"]
    assert run(*curl_command(proxy, flag, *download, f"{ACME}/blocks?{size // len(BLOCK)}")).stdout == str(
        size
    )
    assert proxy.peak_memory() - before < size / 4


@pytest.mark.parametrize("flag", ["--http1.1", "--http2"])
@pytest.mark.parametrize("framing", [[], ["-H", "Transfer-Encoding: chunked"]], ids=["sized", "unsized"])
def test_curl_reads_the_refusal_of_its_upload(rig: Rig, app: str, flag: str, framing: list[str]) -> None:
    proxy = Proxy(rig, app, more='[limits]\nbody_size = "1MiB"').start()
    (rig.folder / "upload").write_bytes(BLOCK * 128)
    reply = curl(proxy, flag, *framing, "--data-binary", f"@{rig.folder}/upload", SECURE_ACME)
    assert (reply.status, reply.headers["x-tenantry-error"]) == (413, ["body_too_large"])
