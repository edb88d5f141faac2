"""TLS from OpenSSL's clients: curl and Python."""

import json
import socket
import ssl
from http.client import HTTPResponse
from typing import Any

import pytest
from clients import ACME, SECURE_ACME, curl
from rig import PATIENCE, Proxy, Rig, wait_until


def trusting(rig: Rig) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=rig.ca_file)


def connect(
    proxy: Proxy,
    context: ssl.SSLContext,
    name: str = "acme.example.test",
    session: ssl.SSLSession | None = None,
) -> ssl.SSLSocket:
    plain = socket.create_connection(("127.0.0.1", proxy.tls_port), PATIENCE)
    return context.wrap_socket(plain, server_hostname=name, session=session)


def tenant_of(connection: ssl.SSLSocket, host: str) -> Any:
    connection.sendall(f"GET / HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    response = HTTPResponse(connection)
    response.begin()
    return json.load(response)["x_tenant_id"]


def shown(proxy: Proxy, name: str = "acme.example.test") -> Any:
    with connect(proxy, trusting(proxy.rig), name) as connection:
        return connection.getpeercert()


def test_the_name_in_the_handshake_picks_the_certificate(proxy: Proxy) -> None:
    assert shown(proxy, "globex.example.test")["subjectAltName"] == (("DNS", "*.example.test"),)
    assert shown(proxy, "GLOBEX.test")["subjectAltName"] == (("DNS", "globex.test"),)
    assert curl(proxy, "https://globex.test").seen["x_tenant_id"] == "globex"


@pytest.mark.parametrize(
    ("offer", "chosen"),
    [(["http/1.1", "h2"], "h2"), (["http/1.1"], "http/1.1"), (["http/1.0"], "http/1.0"), ([], None)],
)
def test_alpn_prefers_http2(proxy: Proxy, offer: list[str], chosen: str | None) -> None:
    context = trusting(proxy.rig)
    context.set_alpn_protocols(offer)
    with connect(proxy, context) as connection:
        assert connection.selected_alpn_protocol() == chosen


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_session_resumes_after_a_reload(proxy: Proxy, version: ssl.TLSVersion) -> None:
    context = trusting(proxy.rig)
    context.maximum_version = version
    with connect(proxy, context) as first:
        assert tenant_of(first, "acme.example.test") == "acme"
        session = first.session
    proxy.reload()
    with connect(proxy, context, session=session) as second:
        assert second.session_reused
        assert tenant_of(second, "globex.example.test") == "globex"


def test_certificate_files_are_followed_and_a_broken_one_is_ignored(proxy: Proxy, rig: Rig) -> None:
    first = shown(proxy)
    with connect(proxy, trusting(rig)) as older:
        (rig.folder / "wildcard.pem").write_text("half a certificate")
        proxy.process.wait_for_log("keeping the old certificate")
        assert shown(proxy) == first
        rig.issue("wildcard", "*.example.test")
        wait_until(lambda: shown(proxy) != first)
        assert tenant_of(older, "acme.example.test") == "acme"


@pytest.mark.parametrize("flag", ["--http1.1", "--http2"])
def test_the_authority_names_the_tenant_if_the_certificate_covers_it(proxy: Proxy, flag: str) -> None:
    assert curl(proxy, flag, "-H", "Host: globex.example.test", SECURE_ACME).seen["x_tenant_id"] == "globex"
    reply = curl(proxy, flag, "-H", "Host: globex.test", SECURE_ACME)
    assert (reply.status, reply.headers["x-tenantry-error"]) == (421, ["misdirected"])


def test_plain_requests_are_redirected_with_their_body(rig: Rig, app: str) -> None:
    proxy = Proxy(rig, app, tls="redirect_http = true").start()
    reply = curl(proxy, f"{ACME}/a?b=c")
    assert (reply.status, reply.headers["location"]) == (308, [f"{SECURE_ACME}:{proxy.tls_port}/a?b=c"])
    proxy.reload(tls="redirect_http = true\nredirect_port = 443")
    seen = curl(proxy, "--location", "--data-binary", "hello", f"{ACME}/a?b=c").seen
    assert (seen["x_forwarded_proto"], seen["target"], seen["size"]) == ("https", "/a?b=c", 5)
