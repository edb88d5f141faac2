"""Runs the soak, and tries its verdicts on answers whose verdict is known."""

import os
import subprocess
from pathlib import Path

import pytest
from soak.ledger import GRACE, UNKNOWN_HOST, Answer, Exchange, Fault, Ledger, Version, growth

ACME, GLOBEX = ("x-tenant-id: acme",), ("x-tenant-id: globex",)
LATE = 11 + GRACE + 1


def soak(binary: str, *flags: str) -> subprocess.CompletedProcess[str]:
    command = [f"{os.environ['ROOT']}/bench/run", "soak", "--seed", "7", *flags]
    return subprocess.run(command, env=os.environ | {"TENANTRY": binary}, stdout=subprocess.PIPE, text=True)


def test_a_short_soak_meets_every_requirement() -> None:
    done = soak(os.environ["TENANTRY"], "--duration", "36")
    print(done.stdout)
    assert done.returncode == 0
    assert "5 targets met, 0 missed" in done.stdout


def test_a_proxy_that_hands_out_a_wrong_database_fails_the_soak(tmp_path: Path) -> None:
    faulty = tmp_path / "tenantry"
    faulty.write_text(f"""#!/bin/sh
        [ "$1" = serve ] || exec "{os.environ["TENANTRY"]}" "$@"
        sed 's/tenant_{{id}}/other_{{id}}/' tenantry.toml >faulty.toml
        exec "{os.environ["TENANTRY"]}" --config faulty.toml serve
    """)
    faulty.chmod(0o755)
    done = soak(str(faulty), "--duration", "1", "--shrink", "100")
    assert done.returncode == 1
    assert "FAILED: requests with a wrong context" in done.stdout


@pytest.mark.parametrize(
    ("fault", "sent", "answer", "verdict"),
    [
        (None, 1, ACME, "served"),
        (None, 1, GLOBEX, "wrong"),
        (None, 1, (), "wrong"),
        (None, 1, ACME + GLOBEX, "wrong"),
        (None, 10, GLOBEX, "served"),
        (None, 12, ACME, "served"),
        (None, LATE, ACME, "wrong"),
        (Fault("frozen", "landlord", 12, LATE), LATE, ACME, "served"),
        (Fault("frozen", "b", 12, LATE), LATE, ACME, "wrong"),
        (None, 1, UNKNOWN_HOST, "failed"),
        (Fault("killed", "landlord", 0), 1, "landlord_unavailable", "failed"),
        (Fault("killed", "app", 1.5), 1, "upstream_unavailable", "in hand"),
        (Fault("killed", "app", 0.5), 1, "upstream_unavailable", "failed"),
        (Fault("frozen", "app", 1.5), 1, "upstream_unavailable", "failed"),
        (Fault("killed", "a", 1.5), 1, "broken: reset", "in hand"),
        (Fault("killed", "b", 1.5), 1, "broken: reset", "failed"),
    ],
)
def test_the_verdict_on_a_domain_that_changes_hands(
    fault: Fault | None, sent: float, answer: Answer, verdict: str
) -> None:
    ledger = Ledger({"shop.test": [Version(ACME, 0, 0), Version(GLOBEX, 10, 11)]}, [fault] if fault else [])
    assert ledger.judge(Exchange("a", "shop.test", sent, sent + 1, answer)) == verdict


def test_growth_counts_a_leak_but_not_the_warm_up() -> None:
    assert growth([10, 30, 30, 30, 29, 30]) == 0
    assert growth([10, 20, 30, 40, 50, 60]) == 40
