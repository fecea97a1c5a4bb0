import pytest

from entitlements.errors import DatabaseError, EntitlementNotFound, InvalidRequest, MigrationError
from entitlements_tools.histories.trial import chain_is_unbroken
from tests.support.stripe_events import ORG, T0, deleted, row, sub, updated

EXPIRE = "UPDATE grants SET expires_at = now() WHERE plan = %s"


@pytest.fixture
def grant(stack):
    usual = {"organization_id": ORG, "plan": "team", "reason": "pilot", "actor": "sales"}
    return lambda **changed: stack.admin("grant", **usual | changed)["grant"]


def test_a_grant_is_laid_over_the_row_and_audited(stack, grant, sql, audit):
    stored = sql("SELECT * FROM plan_entitlements")
    made = grant(expires_at="2099-01-01T05:30:00+05:30")
    assert (made["expires_at"], made["running"]) == ("2099-01-01T00:00:00Z", True)
    assert row(stack, "plan", "effective_plan", "limits") == (
        "free",
        "team",
        {"projects": 200, "seats": 1, "api_calls": 100_000, "dashboards": 2**53 - 1},
    )
    assert sql("SELECT * FROM plan_entitlements") == stored
    assert "A grant raises it" in stack.admin("explain", organization_id=ORG)["summary"]

    stack.admin("revoke", organization_id=ORG, actor="finance", reason="over")
    assert row(stack, "effective_plan") == "free"
    assert [(e["action"], e["actor_user_id"], e["payload"]["reason"]) for e in audit()] == [
        ("billing.grant.created", "sales", "pilot"),
        ("billing.grant.revoked", "finance", "over"),
    ]
    assert stack.admin("revoke", organization_id=ORG) == {"revoked": []}


def test_it_survives_any_webhook_and_never_lowers_a_plan(stack, grant):
    grant(plan="pro")
    for event, effective in (
        (updated(sub(plan="team")), "team"),
        (updated(sub("unpaid", plan="team"), T0 + 1), "pro"),
        (deleted(sub(), T0 + 2), "pro"),
    ):
        stack.deliver(event)
        assert row(stack, "effective_plan") == effective
    assert chain_is_unbroken(stack, ORG)


def test_the_highest_running_grant_counts_and_expiry_needs_no_job(stack, grant, sql):
    grant(plan="pro")
    grant(plan="team", expires_at="2099-01-01T00:00:00Z")
    assert row(stack, "effective_plan") == "team"
    sql(EXPIRE, "team")
    assert row(stack, "effective_plan") == "pro"
    assert grant(plan="team")["expires_at"] is None
    stack.admin("revoke", organization_id=ORG, plan="pro")
    assert row(stack, "effective_plan") == "team"


def test_a_failing_audit_insert_undoes_a_grant_and_a_revocation(stack, grant, sql):
    grant(plan="pro")
    sql("ALTER TABLE audit_logs ADD CHECK (false) NOT VALID")
    for attempt in (grant, lambda: stack.admin("revoke", organization_id=ORG)):
        with pytest.raises(DatabaseError):
            attempt()
    assert row(stack, "effective_plan") == "pro"


@pytest.mark.parametrize(
    "wrong",
    [
        {"plan": "gold"},
        {"reason": ""},
        {"actor": None},
        {"expires_at": "2001-01-01T00:00:00Z"},
        {"expires_at": "2099-01-01T00:00:00"},
        {"expires_at": "9999-12-31T23:59:59-12:00"},
        {"expires": "2099-01-01T00:00:00Z"},
    ],
)
def test_a_bad_grant_names_its_field(grant, snapshot, wrong):
    before = snapshot()
    with pytest.raises(InvalidRequest, match=f"^{next(iter(wrong))}: "):
        grant(**wrong)
    assert snapshot() == before


def test_it_needs_an_organization(grant):
    with pytest.raises(EntitlementNotFound):
        grant(organization_id="nobody")


def test_a_running_grant_keeps_its_plan_in_the_catalog(grant, use_catalog, sql):
    grant()
    with pytest.raises(MigrationError, match="'team'"):
        use_catalog("[plans.free]")
    sql(EXPIRE, "team")
    assert use_catalog("[plans.free]")["plans_removed"] == ["pro", "team"]
