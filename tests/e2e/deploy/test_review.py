"""How a deploy compares the catalog with the deployed one, which the local stack serves."""

import json
import shutil
import time

import pytest

from entitlements import census
from entitlements.errors import InvalidRequest
from entitlements_tools.local_stack.logs import NO_METRICS
from tests.support.command import entitlements
from tests.support.purchases import BY_SUPPORT, bought
from tests.support.stripe_events import DAY, item, sub, updated

CATALOG = """
[access]
past_due_grace_days = 7
[quotas]
calls = "day"
[plans.free]
limits = { seats = 1, calls = 0 }
[plans.pro]
lookup_keys = ["pro_monthly"]
features = ["export"]
limits = { calls = 10 }
per_unit = { seats = 1 }
[plans.team]
lookup_keys = ["team_monthly"]
features = ["export", "sso"]
limits = { calls = 99 }
per_unit = { seats = 1 }
[addons.storage]
lookup_keys = ["storage_monthly"]
features = ["export", "archive"]
[one_time.lifetime]
lookup_keys = ["lifetime"]
plan = "pro"
"""


@pytest.fixture(autouse=True)
def deployed(project, stack, url, use_catalog, create_our_stack, monkeypatch):
    """Set up a stack with seven organizations on pro, one on team, one on hold and one on free."""
    monkeypatch.setattr(census, "ORGANIZATIONS_PER_STATEMENT", 3)
    monkeypatch.setattr(census, "MOST_GROUPS", 4)
    monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", url)
    (project / "entitlements.toml").write_text('[entitlements]\nregion = "us-east-1"\n')
    stack.environ |= NO_METRICS  # metrics would mix with the command's output
    use_catalog(CATALOG)
    stack.environ["CATALOG_PATH"] = shutil.copy(
        project / "catalog.toml", str(project / "deployed.toml")
    )
    create_our_stack(version="0.3.0")
    days_late = {"late_2": 2, "late_5": 5}
    subscribed = {
        **{name: {} for name in ("plain", "also", "overridden", "held", "granted")},
        "with_addon": {"items": [item(), item("storage")]},
        **{name: {"status": "past_due"} for name in days_late},
    }
    for name, more in subscribed.items():
        stack.register(name, f"cus_{name}")
        at = int(time.time()) - days_late.get(name, 0) * DAY
        stack.deliver(updated(sub(id=f"sub_{name}", customer=f"cus_{name}", **more), at))
    stack.register("owner", "cus_owner")
    bought(stack, "lifetime", customer="cus_owner")
    stack.admin(
        "override", organization_id="overridden", feature="export", value=True, **BY_SUPPORT
    )
    stack.admin("hold", organization_id="held", **BY_SUPPORT)
    stack.admin("grant", organization_id="granted", plan="team", **BY_SUPPORT)


def edit_catalog(project, *replacements):
    text = CATALOG
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (project / "catalog.toml").write_text(text)


def dry_run(project):
    done = entitlements("deploy", "--dry-run", "--json", cwd=project)
    found = json.loads(done.stdout)
    assert done.returncode == 3 * bool(found["takes_away"] or found["problems"]), found
    return found


def test_each_change_is_listed_with_who_loses_and_gains(project):
    for replacements, expected in (
        ((), []),
        (
            ('["export"]', '["themes"]'),
            [("plans.pro.features", 5, 0, True), ("plans.pro.features", 0, 7, False)],
        ),
        (("calls = 99", "calls = 98"), [("plans.team.limits.calls", 1, 0, True)]),
        (
            ("seats = 1 }\n[plans.team]", "seats = 2 }\n[plans.team]"),
            [("plans.pro.per_unit.seats", 0, 7, False)],
        ),
        (("days = 7", "days = 3"), [("access.past_due_grace_days", 1, 0, True)]),
        (('"day"', '"month"'), [("quotas.calls", 8, 0, True)]),
        (
            ('["team_monthly"]', '["team_monthly", "pro_monthly"]', '["pro_monthly"]', "[]"),
            [("plans.pro.lookup_keys", 0, 8, True), ("plans.team.lookup_keys", 0, 8, False)],
        ),
        (
            (
                "[addons.storage]",
                '[plans.legacy]\nprices = ["price_sim_pro_monthly"]\n[addons.storage]',
            ),
            [("plans.legacy", None, None, False), ("plans.legacy.prices", 8, 0, True)],
        ),
        (
            ("[addons.storage]", "[addons.other]"),
            [("addons.storage", 1, 0, True), ("addons.other", None, None, False)],
        ),
        (
            ("[plans.team]", '[plans.max]\nrenamed_from = ["team"]'),
            [("plans.team", None, None, False)],
        ),
        (
            ('plan = "pro"', 'plan = "team"\nfor_sale = false'),
            [
                ("one_time.lifetime.for_sale", None, None, False),
                ("one_time.lifetime.plan", None, None, False),
            ],
        ),
    ):
        edit_catalog(project, *replacements)
        found = [
            (e["place"], e["lose"], e["gain"], e["takes_away"]) for e in dry_run(project)["catalog"]
        ]
        assert found[:2] == expected


def test_a_dry_run_prints_the_parameters_too_and_writes_nothing(project):
    edit_catalog(project, "calls = 10", "calls = 20")
    with (project / "entitlements.toml").open("a") as file:
        file.write("Usage = true")
    before = sorted(project.rglob("*"))
    assert dry_run(project)["parameters"] == {"Usage": {"before": "false", "after": "true"}}
    said = entitlements("deploy", "--dry-run", cwd=project).stdout
    assert "  plans.pro.limits.calls: 10 -> 20 (organizations: 0 lose, 7 gain)" in said
    assert sorted(project.rglob("*")) == before


def test_taking_something_away_needs_a_yes(project, deploy):
    edit_catalog(project, '["export", "sso"]', '["export"]')
    said, given = deploy(typed="\n")
    assert ("Take that away" in said, given) == (True, None)
    said, given = deploy("--yes")
    assert ("! plans.team.features: sso -> none (organizations: 1 lose" in said, bool(given)) == (
        True,
        True,
    )


def test_a_plan_that_is_in_use_is_not_dropped(project, deploy):
    edit_catalog(project, "[plans.team]", "[plans.max]")
    said, given = deploy("--yes")
    assert ("still in use (organizations: 1)" in said, given) == (True, None)


def test_a_former_name_that_is_still_stored_is_not_dropped_unnoticed(project):
    renamed = ("[plans.team]", "[plans.max]", "[addons.storage]", "[addons.disk]")
    with_former_names = CATALOG.replace("[plans.team]", '[plans.max]\nrenamed_from = ["team", "x"]')
    (project / "deployed.toml").write_text(
        with_former_names.replace("[addons.storage]", '[addons.disk]\nrenamed_from = ["storage"]')
    )
    edit_catalog(project, *renamed)
    found = dry_run(project)
    listed = [(each["before"], each["lose"], each["takes_away"]) for each in found["catalog"]]
    assert listed == [("team", 1, True), ("x", 0, False), ("storage", 1, True)]
    assert "still in use (organizations: 1)" in found["problems"][0]


def test_a_dry_run_that_cannot_compare_does_not_pass(project):
    (project / "deployed.toml").unlink()
    done = entitlements("deploy", "--dry-run", cwd=project)
    assert (done.returncode, "could not be compared" in done.stdout) == (3, True)


def test_an_earlier_version_is_compared_as_far_as_it_tells(project, monkeypatch):
    def refuse(*_):
        raise InvalidRequest("census: no such key")

    monkeypatch.setattr(census, "census", refuse)
    edit_catalog(project, '["export", "sso"]', '["export"]', "days = 7", "days = 1")
    found = dry_run(project)
    assert [(e["place"], e["lose"], e["takes_away"]) for e in found["catalog"]] == [
        ("plans.team.features", None, True)
    ]
    assert any("no organizations were counted" in each for each in found["warnings"])


def test_a_database_that_is_down_stops_no_deploy(project, deploy, sql):
    sql("DROP VIEW entitlement_answers")
    edit_catalog(project, "calls = 99", "calls = 9")
    said, given = deploy("--yes")
    assert (
        "! plans.team.limits.calls: 99 -> 9\n" in said,
        "not be counted" in said,
        bool(given),
    ) == (True, True, True)


def test_credits_without_usage_are_warned_of(project):
    pack = (
        "[one_time.pack]\ncredits = { calls = 1 }\ncredits_from = 2020-01-01\n[one_time.lifetime]"
    )
    edit_catalog(project, "[one_time.lifetime]", pack)
    for command in (["check"], ["deploy", "--dry-run"]):
        assert "nothing can spend the credits" in entitlements(*command, cwd=project).stdout


def test_destroy_says_how_many_are_still_paying(project):
    assert "still paying: 8." in entitlements("destroy", cwd=project).stdout
