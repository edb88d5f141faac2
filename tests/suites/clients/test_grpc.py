"""gRPC, with grpcio at both ends. Messages are plain bytes."""

import queue
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
import pytest
from rig import PATIENCE, TENANTS, Proxy, Rig, free_port, wait_until


def who(request: bytes, context: grpc.ServicerContext) -> bytes:
    context.set_trailing_metadata((("cost", "7"), ("x-tenant-db-dsn", "secret")))
    if request == b"fail":
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "no stock: żółw")
    return str(dict(context.invocation_metadata())["x-tenant-id"]).encode()


def echo(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
    for request in requests:
        if request == b"fail":
            context.abort(grpc.StatusCode.DATA_LOSS, "halfway")
        yield request


@pytest.fixture
def servers(rig: Rig) -> Iterator[dict[str, str]]:
    methods: dict[str, Any] = {
        "Who": grpc.unary_unary_rpc_method_handler(who),
        "Echo": grpc.stream_stream_rpc_method_handler(echo),
    }
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("shop.Shop", methods)])
    certificate = rig.ca.issue_cert("app.internal")
    pair = (certificate.private_key_pem.bytes(), certificate.cert_chain_pems[0].bytes())
    plain = server.add_insecure_port(f"127.0.0.1:{free_port()}")
    secure = server.add_secure_port(f"127.0.0.1:{free_port()}", grpc.ssl_server_credentials([pair]))
    server.start()
    yield {"h2c": f"h2c://127.0.0.1:{plain}", "tls": f"https://127.0.0.1:{secure}"}
    server.stop(0).wait()


@pytest.fixture(params=["h2c", "tls"])
def proxy(request: pytest.FixtureRequest, rig: Rig, servers: dict[str, str]) -> Proxy:
    return Proxy(
        rig, servers[request.param], upstream='ca_file = "ca.pem"\ntls_name = "app.internal"'
    ).start()


@pytest.fixture
def channel(proxy: Proxy) -> Iterator[grpc.Channel]:
    with open_channel(proxy, is_secure=proxy.servers[0].startswith("https")) as channel:
        yield channel


def open_channel(proxy: Proxy, is_secure: bool = False) -> grpc.Channel:
    options = [("grpc.default_authority", "acme.example.test")]
    if not is_secure:
        return grpc.insecure_channel(f"127.0.0.1:{proxy.port}", options)
    trust = grpc.ssl_channel_credentials(proxy.rig.ca_file.read_bytes())
    return grpc.secure_channel(f"127.0.0.1:{proxy.tls_port}", trust, options)


def conversation(channel: grpc.Channel) -> tuple["queue.Queue[bytes | None]", Any]:
    outbox: queue.Queue[bytes | None] = queue.Queue()
    method: grpc.StreamStreamMultiCallable[bytes, bytes] = channel.stream_stream("/shop.Shop/Echo")
    return outbox, method(iter(outbox.get, None), timeout=PATIENCE)


def ask(channel: grpc.Channel, request: bytes = b"") -> Any:
    method: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary("/shop.Shop/Who")
    return method.future(request, timeout=PATIENCE)


def test_a_call_brings_back_its_status_and_trailers(channel: grpc.Channel) -> None:
    call = ask(channel)
    assert (call.result(), dict(call.trailing_metadata())) == (b"acme", {"cost": "7"})
    call = ask(channel, b"fail")
    assert (call.code(), call.details()) == (grpc.StatusCode.FAILED_PRECONDITION, "no stock: żółw")
    assert dict(call.trailing_metadata())["cost"] == "7"


def test_a_stream_flows_both_ways_at_once(channel: grpc.Channel) -> None:
    outbox, call = conversation(channel)
    for message in (b"one", b"x" * (3 << 20), b"three"):
        outbox.put(message)
        assert next(call) == message
    outbox.put(None)
    assert (list(call), call.code()) == ([], grpc.StatusCode.OK)


def test_an_error_ends_a_stream_that_the_client_keeps_open(channel: grpc.Channel) -> None:
    for messages in ([b"fail"], [b"one", b"fail"]):
        outbox, call = conversation(channel)
        for message in messages:
            outbox.put(message)
        with pytest.raises(grpc.RpcError):
            list(call)
        outbox.put(None)
        assert (call.code(), call.details()) == (grpc.StatusCode.DATA_LOSS, "halfway")


def test_many_calls_at_once_all_succeed(channel: grpc.Channel) -> None:
    assert {call.result() for call in [ask(channel) for _ in range(150)]} == {b"acme"}


def test_a_cancelled_stream_is_let_go(proxy: Proxy, channel: grpc.Channel) -> None:
    outbox, call = conversation(channel)
    outbox.put(b"one")
    assert (next(call), proxy.metric("requests_in_flight")) == (b"one", 1)
    call.cancel()
    outbox.put(None)
    wait_until(lambda: proxy.metric("requests_in_flight") == 0)


def test_a_stream_outlives_a_reload_but_not_its_tenant(proxy: Proxy, channel: grpc.Channel) -> None:
    outbox, call = conversation(channel)
    for timeout in ("10s", "20s"):
        outbox.put(b"one")
        assert next(call) == b"one"
        proxy.reload(upstream=f'ca_file = "ca.pem"\ntls_name = "app.internal"\nconnect_timeout = "{timeout}"')
    proxy.reload(tenants=TENANTS.replace('"acme"', '"acme"\nstatus = "suspended"'))
    assert call.code() == grpc.StatusCode.CANCELLED
    outbox.put(None)
    assert ask(channel).code() == grpc.StatusCode.PERMISSION_DENIED


@pytest.mark.parametrize(
    "settings",
    ['tls_name = "app.internal"', 'ca_file = "ca.pem"\ntls_name = "other.internal"', 'ca_file = "ca.pem"'],
    ids=["unknown-ca", "other-name", "address"],
)
def test_an_unverified_server_gets_no_call(rig: Rig, servers: dict[str, str], settings: str) -> None:
    proxy = Proxy(rig, servers["tls"], upstream=settings).start()
    with open_channel(proxy) as channel:
        assert ask(channel).code() == grpc.StatusCode.UNAVAILABLE
    proxy.process.wait_for_log("invalid peer certificate")
