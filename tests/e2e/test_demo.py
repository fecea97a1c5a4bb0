import json
import re

from entitlements_tools.local.postgres import scratch_folder
from tests.support.command import entitlements


def test_the_demo_shows_each_step_and_leaves_nothing(tmp_path):
    never_used = {"DATABASE_URL": "postgresql://127.0.0.1:1/x", "STRIPE_API_KEY": "sk_live_x"}
    with scratch_folder() as scratch:
        scratch.chmod(0o755)
        done = entitlements("demo", cwd=tmp_path, env=never_used | {"TMPDIR": str(scratch)})
        assert not [*scratch.iterdir(), *tmp_path.iterdir()]
    assert (done.returncode, done.stderr) == (0, "")
    outcomes = ["applied", "applied", "duplicate", "stale_ordering", "applied"]
    assert re.findall(r"log: outcome=(\w+)", done.stdout) == outcomes
    assert re.findall(r"Stripe calls: (\d)", done.stdout) == list("10000")
    assert re.findall(r"(?m)^. plan +(\w+)", done.stdout) == ["free", *["pro"] * 4, "free"]
    assert len(set(re.findall(r"updated_at +(\S+)", done.stdout)[2:5])) == 1


def test_simulate_counts_the_rows_that_end_right():
    done = entitlements("simulate", 12, "--seed", 3, "--json")
    tally = json.loads(done.stdout)
    assert (done.returncode, tally["histories"], tally["right_after_sweep"]) == (0, 12, 12)
    assert tally["deliveries"] > 50
