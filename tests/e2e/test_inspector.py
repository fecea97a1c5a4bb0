"""The page of `entitlements dev`, in a real Chromium."""

import re
from datetime import UTC, datetime
from itertools import count

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from entitlements.client import EntitlementsClient
from tests.support.command import ROOT
from tests.support.stripe_events import ORG, sub, updated

pytestmark = pytest.mark.slow

expect.set_options(timeout=20_000)


@pytest.fixture
def blank_page(browser):
    page, errors = browser.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("dialog", lambda dialog: errors.append(dialog.message))
    yield page
    page.close()
    assert not errors


@pytest.fixture
def page(stack, url, blank_page):
    blank_page.goto(url)
    return blank_page


def field(page, name):
    return page.locator(f"[data-field={name}] dd")


def click(page, name, says):
    page.locator("#result").evaluate("result => result.replaceChildren()")
    page.get_by_role("button", name=name, exact=True).click()
    expect(page.locator("#result")).to_contain_text(says)


def audit_actions(page):
    return page.locator("#audit strong")


def test_free_to_pro_to_free_with_one_audit_row_a_step(page):
    steps = count(1)
    for button, name, value in (
        ("Buy this plan", "plan", "pro"),
        ("Payment fails", "status", "past_due"),
        ("Payment succeeds", "status", "active"),
        ("Add a seat", "seats", "2"),
        ("Cancel at period end", "cancel_at_period_end", "true"),
        ("End the subscription", "plan", "free"),
    ):
        click(page, button, "200 applied")
        expect(page.locator(f".changed[data-field={name}] dd")).to_have_text(value)
        expect(audit_actions(page)).to_have_count(next(steps))
    expect(audit_actions(page).first).to_have_text("billing.subscription.canceled")
    expect(page.locator("#audit li li").first).to_have_text("plan pro → free")
    expect(page.locator("#audit time").first).to_have_text(re.compile(r"\d{4}-\d\d-\d\d \d\d:"))
    page.route("**/inspector/parts*", lambda route: route.abort())
    expect(page.locator("#offline")).to_be_visible()


def test_past_due_does_not_look_healthy_and_buttons_that_cannot_apply_are_off(page):
    expect(page.get_by_role("button", name="End the subscription")).to_be_disabled()
    click(page, "Buy this plan", "200 applied")
    for name in ("Payment succeeds", "Buy this plan"):
        expect(page.get_by_role("button", name=name)).to_be_disabled()
    click(page, "Payment fails", "200 applied")
    for place in ("#gate h2", "nav"):
        expect(page.locator(f"{place} .warn")).to_have_text("past due")
    expect(page.get_by_role("button", name="Payment fails")).to_be_disabled()


def test_ending_the_period_ends_a_trial_and_then_a_cancelled_subscription(page):
    expect(page.get_by_role("button", name="End the period now")).to_be_disabled()
    click(page, "Start a trial", "200 applied")
    click(page, "End the period now", "The trial ended")
    expect(field(page, "status")).to_have_text("active")
    click(page, "Cancel at period end", "200 applied")
    click(page, "End the period now", "it ended")
    expect(field(page, "plan")).to_have_text("free")


def test_grants_overrides_and_holds_by_form(page):
    def make(name, **fields):
        form = page.get_by_role("form", name=name)
        for key, value in {"reason": "<i>deal</i>", **fields}.items():
            control = form.locator(f"[name={key}]")
            is_select = control.evaluate("control => control.tagName") == "SELECT"
            (control.select_option if is_select else control.fill)(value)
        form.get_by_role("button").click()

    make("Grant a plan", plan="team", days="30")
    make("Override a limit", limit="seats", value="0")
    make("Override a feature", feature="sso", value="false")
    expect(field(page, "features")).to_have_text("export, audit_log")
    expect(field(page, '"limits.seats"')).to_have_text(["0", "an override, instead of team 1 x 1"])
    make("Put on hold")
    expect(page.locator("#gate h2 .bad")).to_have_text("on hold")
    expect(page.locator("#adjustments")).to_contain_text("<i>deal</i>")
    click(page, "Lift", "free → team")
    click(page, "Revoke", "team → free")
    expect(page.locator("#catalog")).to_contain_text("extra_projects (add-on)")


@pytest.mark.parametrize("webhooks", ["at once", "after a minute"])
def test_paying_changing_and_cancelling_on_the_hosted_pages(page, stack, audit, webhooks):
    def press(button):
        expect(page.locator("header")).to_contain_text("Simulated")
        page.get_by_label("Send the webhooks").select_option(label=webhooks)
        page.get_by_role("button", name=button, exact=True).click()

    stack.stripe.sell(stack.catalog)
    page.get_by_role("button", name="Upgrade").click()
    press("Decline the card")
    expect(page.get_by_role("alert")).to_contain_text("declined")
    press("Pay")
    expect(field(page, "effective_plan")).to_have_text("pro")

    page.select_option("#upgrade-plan", "team")
    page.get_by_role("button", name="Upgrade").click()
    press("Confirm")
    expect(field(page, "effective_plan")).to_have_text("team")

    page.get_by_role("button", name="Manage billing").click()
    press("Cancel now")
    expect(page.locator("main")).to_contain_text("no running subscription")
    page.get_by_role("link", name="Return to the application").click()
    expect(field(page, "status")).to_have_text("canceled")

    rows = audit()
    stack.stripe.courier.release_all()
    assert audit() == rows
    cause = "webhook" if webhooks == "at once" else "sync"
    assert [(each["payload"]["plan"], each["payload"]["cause"]) for each in rows[-3:]] == [
        (plan, cause) for plan in ("pro", "team", "free")
    ]


def test_buying_an_addon_and_changing_the_interval(page):
    subscriptions = page.locator("#subscriptions")
    click(page, "Buy this plan", "pro by the month")
    click(page, "Buy this add-on", "200 applied")
    expect(page.get_by_role("button", name="Change to it")).to_be_disabled()
    page.select_option("#interval", "year")
    click(page, "Change to it", "pro by the year")
    expect(subscriptions).to_contain_text("by the year with extra_projects \xd7 1")
    expect(page.get_by_role("button", name="Change to it")).to_be_disabled()

    click(page, "End the subscription", "200 applied")
    click(page, "Buy this add-on", "without a plan")
    expect(page.get_by_role("button", name="Add a seat")).to_be_disabled()
    click(page, "End the subscription", "200 applied")


def test_upgrading_with_an_interval_and_addons(page, stack):
    stack.stripe.sell(stack.catalog)
    page.select_option("#upgrade-interval", "year")
    page.get_by_label("with extra_projects").fill("2")
    page.get_by_role("button", name="Upgrade").click()
    page.get_by_role("button", name="Pay", exact=True).click()
    expect(page.locator("#subscriptions")).to_contain_text("by the year with extra_projects \xd7 2")
    expect(page.locator("#result")).to_contain_text("synced")

    page.select_option("#upgrade-plan", "team")
    click(page, "Upgrade", "several_items")
    page.get_by_role("link", name="Open the portal").click()
    expect(page.locator("header")).to_contain_text("Simulated")


def test_old_repeated_forged_and_unknown_events_leave_the_panel_unmoved(page):
    click(page, "Buy this plan", "200 applied")
    panel = page.locator("#entitlement")
    before = panel.text_content()
    assert "updated_at" in before
    for button, outcome in (
        ("The last event again", "duplicate"),
        ("An older event", "stale_ordering"),
        ("A bad signature", "invalid_signature"),
        ("An unknown price", "unknown_plan"),
    ):
        click(page, button, outcome)
        expect(page.locator("#deliveries .tag").first).to_have_text(outcome)
        assert (panel.text_content(), page.locator(".changed").count()) == (before, 0)
    expect(audit_actions(page)).to_have_count(1)

    click(page, "Replay", "still fails")
    click(page, "Add a seat", "200 applied")
    click(page, "Replay", "200 stale_ordering")
    expect(page.get_by_role("button", name="Replay")).to_have_count(0)


def test_fast_clicks_all_count_and_a_burst_ends_right(page):
    click(page, "Buy this plan", "200 applied")
    page.evaluate(
        """() => [...Array(5).fill("seats"), "burst", "seats", "payment-fails"].forEach(
            name => document.querySelector(`[data-scenario=${name}]`).click())"""
    )
    expect(field(page, "status")).to_have_text("past_due")
    expect(field(page, "seats")).to_have_text("9")


def test_it_shows_which_subscription_won(page):
    page.select_option("#plan", "team")
    click(page, "Buy this plan", "200 applied")
    page.select_option("#plan", "pro")
    click(page, "Buy this plan", "200 unchanged")
    entries = page.locator("#subscriptions li")
    expect(entries).to_contain_text(["in the row", "has a higher plan"])
    expect(entries.first).to_contain_text("team")


def test_it_shows_who_is_over_a_limit(page, stack):
    stack.usage("set_claims", ORG, name="seats", keys=["ann", "bob"])
    expect(field(page, '"limits.seats"')).to_have_text(["2 of 1", "free 1 · 1 over"])
    expect(page.locator("nav")).to_contain_text("over limit")


def test_it_follows_a_change_made_elsewhere(page, stack):
    stack.deliver(updated(sub(plan="team")))
    expect(page.locator(".changed[data-field=features]")).to_contain_text("sso")


def test_adding_and_finding_an_organization_by_keyboard_whose_name_stays_text(page):
    name = '<script>alert(1)</script> "a/b?&'
    page.get_by_text("Add an organization").press("Enter")
    page.keyboard.press("Tab")
    page.keyboard.type(name)
    page.keyboard.press("Tab")
    page.keyboard.type("wrong\n")
    expect(page.locator("#add-error")).to_contain_text("stripe_customer_id")
    page.get_by_label("Stripe customer").fill("cus_<img>")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(f"{name} cus_<img>")

    page.wait_for_load_state()
    page.get_by_role("button", name="Buy this plan").press("Enter")
    expect(field(page, "plan")).to_have_text("pro")
    page.get_by_role("searchbox").fill("<SCRIPT")
    expect(page.locator("nav a > span:first-child")).to_have_text([name])
    page.get_by_role("searchbox").fill("%")
    expect(page.locator("nav")).to_contain_text("Nothing matches")
    assert page.locator("body script, body img").count() == 0


def test_in_a_narrow_window_the_effect_of_a_click_is_in_view(page):
    page.set_viewport_size({"width": 340, "height": 700})
    click(page, "Buy this plan", "effective_plan: free → pro")
    expect(page.locator("#result")).to_be_in_viewport(ratio=1)
    click(page, "An unknown price", "500")
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    cut_off = (
        "[...document.querySelectorAll('nav, ul, ol')].filter(e => e.scrollHeight > e.clientHeight)"
    )
    assert page.evaluate(cut_off) == []


def test_it_passes_axe_in_light_and_dark(page, stack):
    stack.admin("grant", organization_id=ORG, plan="team", reason="pilot", actor="sales")
    stack.usage("set_claims", ORG, name="seats", keys=["ann", "bob"])
    for button in ("Buy this plan", "An unknown price", "An older event", "Payment fails"):
        click(page, button, "00 ")
    backgrounds = set()
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        found = Axe().run(page)
        assert found.violations_count == 0, found.generate_report()
    assert len(backgrounds) == 2


def test_empty_and_error_states(page, url, stack, sql):
    stack.admin("remove", organization_id=ORG)
    expect(page.locator("h1")).to_have_text("No such organization")
    page.goto(url)
    expect(page.locator("h1")).to_have_text("Start with an organization")
    expect(page.get_by_role("button", name="Buy this plan")).to_be_hidden()
    stack.register("first")
    expect(page.locator("h1")).to_have_text("first")
    sql("DROP VIEW entitlement_answers")
    expect(page.locator("#heading")).to_contain_text("Run `migrate`")


def test_a_bad_signature_writes_nothing(page, stack):
    stack.register("newcomer")
    page.get_by_role("link", name="newcomer").click()
    click(page, "A bad signature", "invalid_signature")
    expect(page.locator("#deliveries")).to_contain_text("invalid_signature")
    assert stack.admin("explain", organization_id="newcomer")["stripe_customer_id"] is None


def test_a_double_click_ends_one_entry(page, stack):
    for plan in ("pro", "team"):
        stack.admin("grant", organization_id=ORG, plan=plan, reason="a gift", actor="ann")
    buttons = page.get_by_role("button", name="Revoke")
    expect(buttons).to_have_count(2)
    buttons.first.click()
    expect(buttons).to_have_count(1)
    buttons.first.dispatch_event("click", {"detail": 2})
    click(page, "Buy this plan", "200 applied")  # clicks are handled in order
    expect(buttons).to_have_count(1)


def test_a_waiting_downgrade_is_shown_and_a_double_click_renews_once(page, stack, url):
    stack.stripe.sell(stack.catalog)
    click(page, "Buy this plan", "200 applied")
    click(page, "Add a seat", "200 applied")
    client = EntitlementsClient(endpoint_url=url)
    client.change(ORG, client.preview(ORG, quantity=1, downgrades="period_end").quote)
    expect(page.locator("#subscriptions")).to_contain_text("it changes to pro x 1 by the month")

    page.get_by_role("button", name="End the period now").dblclick()
    click(page, "Add a seat", "which makes 2")  # clicks are handled in order
    expect(page.locator("#subscriptions")).not_to_contain_text("it changes to")
    assert len(stack.stripe.invoices) == 1


def test_a_debt_that_a_later_renewal_hides_can_be_paid(page, stack):
    click(page, "Buy this plan", "200 applied")
    click(page, "Payment fails", "200 applied")
    click(page, "End the period now", "only the newest one decides")
    click(page, "Payment succeeds", "went through")
    assert {each["status"] for each in stack.stripe.invoices.values()} == {"paid"}
    expect(page.get_by_role("button", name="Payment succeeds")).to_be_disabled()


def test_the_search_folds_any_letter_and_never_traps_the_page(page, stack, url):
    stack.register("ÉCOLE")
    search = page.get_by_role("searchbox")
    search.fill("no such")
    search.press("Enter")
    expect(page.locator("nav")).to_contain_text("Nothing matches")
    expect(page.locator("h1")).to_contain_text(ORG)
    page.goto(f"{url}/?q=no+such")
    search.fill("éco")
    expect(page.locator("h1")).to_contain_text("ÉCOLE")


def test_a_long_audit_log_says_that_it_is_cut(page, stack):
    for action in ["hold", "unhold"] * 11:
        stack.admin(action, organization_id=ORG, reason="a check", actor="ann")
    expect(page.locator("#audit")).to_contain_text("These are the latest 20")


def test_a_yearly_trial_that_ends_begins_a_year(page, stack):
    page.locator("#interval").select_option("year")
    click(page, "Start a trial", "200 applied")
    click(page, "Payment succeeds", "200 applied")
    ends = datetime.fromisoformat(field(page, "current_period_end").inner_text())
    assert (ends.date() - datetime.now(UTC).date()).days > 360


def test_on_a_phone_it_sells_a_pack_and_shows_the_catalogs_warnings(page, use_catalog, tmp_path):
    catalog = (ROOT / "examples/fastapi_app/catalog.toml").read_text()
    use_catalog(catalog.replace('features = ["export"]', 'features = ["export, sso"]', 1))
    page.set_viewport_size({"width": 320, "height": 640})
    expect(page.locator("#catalog .warn").first).to_contain_text("export")
    for button, note in (
        ("Pay once", "50 left"),
        ("Dispute it", "disputed"),
        ("Win the dispute", "50 left"),
        ("Refund the last purchase", "refunded"),
    ):
        click(page, button, "200")
        expect(page.locator("#purchases")).to_contain_text(note)
    form = page.get_by_role("form", name="Give credits")
    form.get_by_label("Units").fill("7")
    form.get_by_label("Reason").fill("an apology")
    click(page, "Give credits", "done")
    expect(page.locator("#purchases")).to_contain_text("7 left")
    expect(form.get_by_label("Units")).to_be_empty()
    page.screenshot(path=tmp_path / "phone.png", full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth") == 320
