"""Pools of gunicorn servers: keep-alive, buffering, sockets, DNS, health and death."""

import json
import time
from pathlib import Path

import pytest
from clients import ACME, Load, curl, curl_command, run
from rig import Proxy, Rig, free_port, wait_until

CHUNKED = ["-H", "Transfer-Encoding: chunked", "--data-binary"]


def test_a_connection_is_reused_but_closed_before_gunicorn_closes_it(proxy: Proxy) -> None:
    answers = run(*curl_command(proxy, "--write-out", "\n", "--data-binary", "x", f"{ACME}/[1-20]")).stdout
    ports = {json.loads(answer)["proxy_port"] for answer in answers.splitlines()}
    assert 0 < len(ports) < 10
    # The pause is the input: gunicorn's two seconds are just running out.
    time.sleep(2)
    assert curl(proxy, "--data-binary", "x", ACME).seen["proxy_port"] not in ports
    assert proxy.metric("upstream_retries_total") == 0


def test_buffering_gives_a_chunked_body_a_length_up_to_its_limit(rig: Rig, app: str) -> None:
    proxy = Proxy(rig, app).start()
    assert curl(proxy, *CHUNKED, "x" * 1024, ACME).seen["length"] is None
    proxy.reload(upstream='buffer_requests = "1KiB"')
    seen = curl(proxy, *CHUNKED, "x" * 1024, ACME).seen
    assert (seen["length"], seen["size"], seen.get("transfer_encoding")) == ("1024", 1024, None)
    assert curl(proxy, *CHUNKED, "x" * 1025, ACME).status == 413


def test_a_unix_socket_is_found_beside_the_config(rig: Rig) -> None:
    rig.gunicorn("unix:app.sock", "--threads", "1", name="sync")
    with Load(Proxy(rig, "unix:app.sock").start().port) as load:
        assert set(load.go_on()) == {"sync"}
    assert not load.failures


def test_an_https_server_may_speak_http1(rig: Rig) -> None:
    rig.issue("app", "127.0.0.1")
    rig.gunicorn(address := f"127.0.0.1:{free_port()}", "--certfile", "app.pem", "--keyfile", "app.key")
    proxy = Proxy(rig, f"https://{address}", upstream='ca_file = "ca.pem"').start()
    assert curl(proxy, "--data-binary", "hello", ACME).seen["size"] == 5


def test_tenants_and_central_traffic_reach_their_own_pools(rig: Rig, app: str) -> None:
    rig.gunicorn(address := f"127.0.0.1:{free_port()}", name="eu")
    tenants = '[[tenants]]\nid = "acme"\n[[tenants]]\nid = "globex"\nupstream = "eu"'
    proxy = Proxy(rig, app, more=f'[upstreams.eu]\nservers = ["http://{address}"]', tenants=tenants).start()
    hosts = ["acme.example.test", "globex.example.test", "example.test"]
    assert [curl(proxy, f"http://{host}").seen["server"] for host in hosts] == ["app", "eu", "app"]
    proxy.reload(tenancy='central_upstream = "eu"')
    assert [curl(proxy, f"http://{host}").seen["server"] for host in hosts] == ["app", "eu", "eu"]


def test_a_name_is_followed_as_its_addresses_change(rig: Rig) -> None:
    port, hosts = free_port(), rig.folder / "hosts"
    rig.gunicorn(f"127.0.0.1:{port}", name="old")
    rig.gunicorn(f"127.0.0.2:{port}", name="new")

    def point_at(*addresses: str) -> None:
        # nss_wrapper reads the file again when its inode changes.
        draft = rig.folder / "hosts.draft"
        draft.write_text("".join(f"{address} app.internal\n" for address in addresses))
        draft.replace(hosts)

    point_at("127.0.0.1")
    proxy = Proxy(rig, f"http://app.internal:{port}", upstream='dns_interval = "100ms"')
    wrapper = next(Path("/usr/lib").glob("*/libnss_wrapper.so"))
    with Load(proxy.start(LD_PRELOAD=str(wrapper), NSS_WRAPPER_HOSTS=str(hosts)).port) as load:
        assert set(load.go_on()) == {"old"}
        point_at("127.0.0.1", "127.0.0.2")
        wait_until(lambda: set(load.go_on()) == {"old", "new"})
        point_at("127.0.0.2")
        wait_until(lambda: set(load.go_on()) == {"new"})
    assert not load.failures


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_killed_server_costs_only_the_requests_in_its_hands(rig: Rig, app: str, method: str) -> None:
    doomed = rig.gunicorn(address := f"127.0.0.1:{free_port()}", name="doomed")
    with Load(Proxy(rig, app, f"http://{address}").start().port, method) as load:
        wait_until(lambda: "doomed" in load.go_on())
        doomed.kill()
        wait_until(lambda: "doomed" not in load.go_on())
        lost = list(load.failures)
        rig.gunicorn(address, name="reborn")
        wait_until(lambda: "reborn" in load.go_on())
    assert load.failures == lost
    assert len(lost) <= Load.CLIENTS
    assert all("upstream_unavailable" in failure or "IncompleteRead" in failure for failure in lost)


def test_a_server_that_fails_its_check_gets_no_requests_until_it_passes(rig: Rig, app: str) -> None:
    rig.gunicorn(address := f"127.0.0.1:{free_port()}", name="frail")
    check = 'health = { path = "/health", interval = "100ms", timeout = "30s" }'
    proxy = Proxy(rig, app, f"http://{address}", upstream=check).start()
    with Load(proxy.port) as load:
        (rig.folder / "sick").touch()
        wait_until(lambda: proxy.metric("upstream_up") == 1)
        wait_until(lambda: set(load.go_on()) == {"app"})
        (rig.folder / "sick").unlink()
        wait_until(lambda: "frail" in load.go_on())
    assert not load.failures
