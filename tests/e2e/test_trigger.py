"""Add-ons and intervals in the scenarios of `entitlements trigger`."""

import re

from entitlements_tools.scenarios.director import SCENARIO_NAMES
from entitlements_tools.stripe_simulator.objects import DAY
from tests.support.command import entitlements
from tests.support.stripe_events import FULL_CATALOG, SMALL_CATALOG, row


def items(stack):
    return [i for each in stack.stripe.subscriptions.values() for i in each["items"]["data"]]


def bought(stack):
    """Return each item's lookup key, its quantity, and the days in its period."""
    return [
        (
            each["price"]["lookup_key"],
            each["quantity"],
            (each["current_period_end"] - each["current_period_start"]) / DAY,
        )
        for each in items(stack)
    ]


def test_an_addon_joins_the_subscription_and_follows_its_interval(stack, trigger):
    for words, plan, addon, quantity, days in (
        ("checkout --interval year", "pro_yearly", None, 0, 365),
        ("addon", "pro_yearly", "extra_projects_yearly", 1, 365),
        ("addon --addon extra_projects", "pro_yearly", "extra_projects_yearly", 2, 365),
        ("change-plan --plan team", "team_yearly", "extra_projects_yearly", 2, 365),
        ("update", "team_yearly", "extra_projects_yearly", 2, 365),
        ("change-plan --interval month", "team_monthly", "extra_projects", 2, 30),
    ):
        assert "200 applied" in trigger(words)
        assert bought(stack) == [(plan, 1, days)] + ([(addon, quantity, days)] if addon else [])
        assert len({each["current_period_start"] for each in items(stack)}) == 1
        assert all(each["price"] in stack.stripe.prices for each in items(stack))
    assert row(stack, "plan", "addons") == ("team", {"extra_projects": 2})
    assert stack.admin("reconcile", dry_run=True)["drifted"] == 0


def test_a_trial_keeps_its_end_through_every_change(stack, trigger):
    for words in ("trial", "addon", "change-plan --interval year"):
        trigger(words)
    assert bought(stack) == [("pro_yearly", 1, 14), ("extra_projects_yearly", 1, 14)]


def test_without_a_plan_an_addon_gets_a_subscription_of_its_own(stack, trigger):
    trigger("addon --interval year")
    trigger("addon")
    assert bought(stack) == [("extra_projects_yearly", 2, 365)]
    assert row(stack, "plan", "addons") == ("free", {"extra_projects": 2})
    assert "has no plan" in trigger("change-plan", exits=1)
    trigger("cancel")
    assert row(stack, "addons") == {}

    trigger("addon --interval year")
    assert len({each["id"] for each in items(stack)}) == 2
    cards = [each["default_payment_method"] for each in stack.stripe.subscriptions.values()]
    assert cards == ["pm_card_visa"] * 2


def test_what_cannot_be_bought_changes_nothing(stack, trigger, use_catalog, snapshot):
    use_catalog(FULL_CATALOG.replace('["pro_monthly",', '["pro_monthly", "pro_yearly",'))
    stack.stripe.sell(stack.catalog)
    trigger("checkout")
    trigger("addon")
    before = snapshot(), bought(stack)
    for words, exits, message in (
        ("addon --addon gold", 1, "Choose from: storage, support"),
        ("change-plan --interval year", 1, "addons.storage has no price by the year"),
        ("change-plan --interval month", 1, "is on pro by the month"),
        ("checkout --plan team --interval year", 1, "plans.team has no price by the year"),
        ("checkout --interval week", 2, "month or year"),
        ("checkout --addon storage", 2, "takes an add-on"),
        ("cancel --interval year", 2, "take an interval"),
    ):
        assert message in trigger(words, exits)
    assert (snapshot(), bought(stack)) == before


def test_an_addon_cannot_have_another_interval_than_its_subscription(trigger):
    trigger("checkout")
    assert "is paid by the month" in trigger("addon --interval year", exits=1)


def test_a_plan_that_is_only_sold_by_the_year_needs_no_interval(stack, trigger, use_catalog):
    use_catalog(SMALL_CATALOG.replace("team_monthly", "team_annual"))
    stack.stripe.prices = []
    trigger("checkout")
    assert "as it has no price by the month" in trigger("change-plan --plan team")
    assert bought(stack) == [("team_annual", 1, 365)]
    assert "sells no add-on" in trigger("addon", exits=1)


def test_the_help_lists_every_scenario():
    words = re.findall(r"[\w-]+", entitlements("trigger", "--help").stdout)
    assert set(SCENARIO_NAMES) - set(words) == set()
