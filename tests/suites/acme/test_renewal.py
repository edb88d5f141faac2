"""When certificates are renewed, and when they are not."""

import base64
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone
from pathlib import Path

from front import Front
from nodes import Fleet
from pebble import Pebble
from waiting import until


def test_without_ari_the_lifetime_decides_and_every_node_follows(
    tmp_path: Path, stack: ExitStack, app_port: int
) -> None:
    fleet = Fleet(tmp_path, stack, Front(Pebble(tmp_path, stack, lifetime=10), stack), app_port)
    nodes = [fleet.start(1), fleet.start(2)]
    fleet.add("acme.test")
    first = {node.visit("acme.test")[1] for node in nodes}
    issued = fleet.record("acme.test")["issued"]
    assert issued["renew_at"] < issued["expires_at"]
    until(
        lambda: all(node.serial("acme.test") not in {*first, None} for node in nodes), "the new certificate"
    )
    before, after = fleet.front.orders[:2]
    assert after.time - before.time > 4 and after.replaces is None


def test_renewal_follows_the_window_that_ari_gives(fleet: Fleet, front: Front) -> None:
    now = datetime.now(timezone.utc)
    front.window = (now + timedelta(days=80), now + timedelta(days=81))
    fleet.add("acme.test")
    node = fleet.start()
    _, serial = node.visit("acme.test")
    fleet.fast_forward("acme.test")
    until(lambda: fleet.record("acme.test")["issued"]["window"], "the window")
    record = fleet.record("acme.test")
    assert (
        front.window[0].isoformat()[:19] <= record["issued"]["renew_at"][:19] <= front.window[1].isoformat()
    )
    [(is_retry_after,)] = fleet.sql(
        "SELECT due_at - now() BETWEEN '5 hours' AND '6 hours' FROM tenantry.acme_certificates"
    )
    assert is_retry_after and len(front.orders) == 1

    front.window = (now - timedelta(hours=2), now - timedelta(hours=1))
    fleet.fast_forward("acme.test")
    until(lambda: node.visit("acme.test")[1] != serial, "the early renewal")
    [_, renewal] = front.orders
    assert renewal.replaces == front.asked_about[0]
    named = base64.urlsafe_b64decode(front.asked_about[0].split(".")[1] + "==")
    assert int.from_bytes(named, "big") == int(serial, 16)


def test_a_deleted_domain_is_not_renewed_and_keeps_its_certificate_for_a_return(
    fleet: Fleet, front: Front
) -> None:
    for domain in ("back.test", "gone.test"):
        fleet.add(domain)
    node = fleet.start()
    visit, _ = node.visit("back.test"), node.visit("gone.test")
    fleet.sql("DELETE FROM tenantry.domains")
    until(lambda: node.serial("gone.test") is None, "the end of its HTTPS")
    fleet.fast_forward("gone.test", "issued.renew_at")
    fleet.fast_forward("back.test")
    until(
        lambda: fleet.sql("SELECT DISTINCT state FROM tenantry.acme_certificates") == [("parked",)], "parking"
    )

    fleet.fast_forward("gone.test")
    fleet.add("back.test")
    until(lambda: not fleet.record("gone.test"), "the record's deletion")
    until(lambda: fleet.record("back.test")["state"] == "scheduled", "renewal to be planned again")
    assert node.visit("back.test") == visit and len(front.orders) == 2


def test_stalled_renewals_take_neither_slots_nor_quota_from_new_domains(fleet: Fleet, front: Front) -> None:
    old = [f"old{number}.test" for number in range(10)]
    for domain in old:
        fleet.add(domain)
    fleet.start(acme="orders_per_3_hours = 11")
    fleet.until_issued(*old)
    front.stall(*old)
    for domain in old:
        fleet.fast_forward(domain, "issued.renew_at")
    until(lambda: len(front.orders) == 18, "renewals to fill their slots")
    fleet.add("new.test")
    fleet.until_issued("new.test")
    front.resume()
    until(lambda: len(fleet.events("certificate_issued")) == 21, "all renewals")


def test_a_certificate_of_another_ca_needs_quota_and_holds_up_no_renewal(fleet: Fleet, front: Front) -> None:
    for domain in ("moved.test", "acme.test"):
        fleet.add(domain)
    fleet.start(acme="orders_per_3_hours = 2")
    fleet.until_issued("moved.test", "acme.test")
    fleet.sql(
        """UPDATE tenantry.acme_certificates SET issued = issued || '{"directory": "https://old.test"}'"""
        " WHERE domain = 'moved.test'"
    )
    for domain in ("moved.test", "acme.test"):
        fleet.fast_forward(domain, "issued.renew_at")
    until(lambda: len(fleet.events("certificate_issued")) == 3, "the renewal")
    assert front.ordered()[2:] == ["acme.test"]
