"""WebSocket, with the `websockets` package at both ends."""

import signal
import socket
import ssl
import threading
from collections.abc import Iterator

import pytest
from rig import PATIENCE, TENANTS, Proxy, Rig, free_port, wait_until
from websockets import ConnectionClosed, Subprotocol
from websockets.sync.client import ClientConnection, connect
from websockets.sync.server import ServerConnection, serve

CHAT = [Subprotocol("chat")]


def echo(connection: ServerConnection) -> None:
    assert connection.request
    connection.send(connection.request.headers["X-Tenant-ID"])
    for message in connection:
        if message == "leave":
            connection.close(4001, "as asked")
        else:
            connection.send(message)


@pytest.fixture
def proxy(rig: Rig) -> Iterator[Proxy]:
    with serve(echo, "127.0.0.1", port := free_port(), subprotocols=CHAT, max_size=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield Proxy(rig, f"http://127.0.0.1:{port}").start()


def tunnel(proxy: Proxy, tenant: str = "acme", scheme: str = "ws") -> ClientConnection:
    is_secure = scheme == "wss"
    return connect(
        f"{scheme}://{tenant}.example.test/",
        sock=socket.create_connection(("127.0.0.1", proxy.tls_port if is_secure else proxy.port)),
        ssl=ssl.create_default_context(cafile=proxy.rig.ca_file) if is_secure else None,
        subprotocols=CHAT,
        max_size=None,
    ).__enter__()


def echoes(connection: ClientConnection, message: str | bytes = "hello") -> bool:
    connection.send(message)
    return connection.recv(PATIENCE) == message


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_messages_pings_and_the_close_code_pass(proxy: Proxy, scheme: str) -> None:
    with tunnel(proxy, scheme=scheme) as connection:
        assert (connection.recv(PATIENCE), connection.subprotocol) == ("acme", "chat")
        assert echoes(connection, "żółw")
        assert echoes(connection, ssl.RAND_bytes(2 << 20))
        assert connection.ping().wait(PATIENCE)
        with pytest.raises(ConnectionClosed, match="4001.*as asked"):
            echoes(connection, "leave")
    wait_until(lambda: proxy.metric("requests_in_flight") + proxy.metric("connections") == 0)


def test_a_tunnel_outlives_a_reload_that_replaces_its_pool(proxy: Proxy) -> None:
    with tunnel(proxy) as connection:
        assert connection.recv(PATIENCE) == "acme"
        proxy.servers = [f"http://127.0.0.1:{free_port()}"]
        proxy.reload()
        assert echoes(connection)


@pytest.mark.parametrize(
    "tenants",
    [TENANTS.replace('"acme"', '"acme"\nstatus = "suspended"'), '[[tenants]]\nid = "globex"'],
    ids=["suspended", "deleted"],
)
def test_a_tenant_that_goes_loses_its_tunnels(proxy: Proxy, tenants: str) -> None:
    with tunnel(proxy) as acme, tunnel(proxy, "globex") as globex:
        assert (acme.recv(PATIENCE), globex.recv(PATIENCE)) == ("acme", "globex")
        proxy.reload(tenants=tenants)
        with pytest.raises(ConnectionClosed):
            acme.recv(PATIENCE)
        assert echoes(globex)


def test_a_drain_ends_tunnels_at_its_deadline(proxy: Proxy) -> None:
    proxy.reload(server='drain_timeout = "300ms"')
    with tunnel(proxy) as connection:
        assert connection.recv(PATIENCE) == "acme"
        proxy.process.child.send_signal(signal.SIGTERM)
        with pytest.raises(ConnectionClosed):
            connection.recv(PATIENCE)
    assert proxy.process.child.wait(PATIENCE) == 0
