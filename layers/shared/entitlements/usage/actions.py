"""From a usage request to its answer: read the limit, then check and take in one step."""

from dataclasses import replace
from typing import Any, assert_never

from entitlements.core.catalog import Catalog
from entitlements.core.requests import check_name, parse_action
from entitlements.errors import InvalidRequest
from entitlements.usage import messages
from entitlements.usage.history import Past, periods_of
from entitlements.usage.ledger import Ledger
from entitlements.usage.standing import Standing, quota_usage, usage

MOST_CLAIMS = 1_000_000  # of one name, for one organization


def perform(ledger: Ledger, catalog: Catalog, document: Any, now: float) -> dict[str, Any]:
    request: messages.UsageRequest = parse_action(messages.UsageRequest, document)

    def standing(name: str | None) -> Standing:
        return Standing(ledger.facts(request.organization_id, now, name), catalog, now)

    if isinstance(request, messages.Status):
        return {"usage": standing(None).all_usage()}
    if isinstance(request, messages.History):
        return {"periods": history(ledger, catalog, request.organization_id, request.name, now)}
    name = request.name
    _check_name(catalog, name, is_quota=isinstance(request, messages.Consume | messages.Refund))
    before = standing(name)
    limit = before.limit(name)
    match request:
        case messages.Consume():
            answer = _consume(ledger, request, before, now)
        case messages.Claim():
            answer = _claim(ledger, request, limit, now)
        case messages.Refund():
            ledger.refund(request)
            answer = standing(None).usage(name)
        case messages.Release():
            answer = usage(ledger.release(request, now), limit)
        case messages.SetClaims():
            answer = usage(ledger.set_claims(request, now), limit)
        case _:
            assert_never(request)
    return {"allowed": True, "key": document.get("key"), "repeated": False} | answer


def history(
    ledger: Ledger, catalog: Catalog, organization_id: str, name: str | None, now: float
) -> list[dict[str, Any]]:
    """List the periods of one quota or of all, newest first."""
    if name is not None:
        check_name("name", name, list(catalog.quotas))
    facts, found = ledger.facts(organization_id, now), ledger.past(organization_id)
    # Use the counters that were read in one statement with their periods, so that the two agree.
    counters = {each: past.counter for each, past in found.items()}
    standing = Standing(replace(facts, counters=counters), catalog, now)
    periods = [
        period
        for each in ([name] if name else catalog.quotas)
        for period in periods_of(each, found.get(each, Past()), standing.spending(each), now)
    ]
    return sorted(periods, key=lambda each: each["ends_at"], reverse=True)


def _consume(
    ledger: Ledger, request: messages.Consume, before: Standing, now: float
) -> dict[str, Any]:
    limit, spending = before.limit(request.name), before.spending(request.name)
    first = ledger.consume(request, limit, spending, now, before.may_use_credits)
    if first.amount != request.amount:
        raise InvalidRequest(f"key: was used with the amount {first.amount}. Use a new key.")
    answer = quota_usage(
        first.used, first.quota, first.resets_at, first.credits, first.may_use_credits
    )
    return answer | {"allowed": first.allowed, "repeated": first.repeated}


def _claim(ledger: Ledger, request: messages.Claim, limit: int, now: float) -> dict[str, Any]:
    if request.expires_at and request.expires_at.timestamp() <= now:
        raise InvalidRequest("expires_at: is in the past")
    allowed, used = ledger.claim(request, min(limit, MOST_CLAIMS), now)
    # The plan has room, so a refusal would be misleading.
    if not allowed and MOST_CLAIMS <= used < limit:
        raise InvalidRequest(f"name: one limit can hold at most {MOST_CLAIMS:,} claims")
    return usage(used, limit) | {"allowed": allowed}


def _check_name(catalog: Catalog, name: str, *, is_quota: bool) -> None:
    if name not in catalog.limits:
        known = ", ".join(catalog.limits) or "none"
        raise InvalidRequest(f"name: the catalog has no limit {name!r}. Its limits are: {known}.")
    if is_quota and name not in catalog.quotas:
        raise InvalidRequest(
            f"name: {name!r} takes claims. To consume it, list it under [quotas] in the catalog."
        )
    if not is_quota and name in catalog.quotas:
        raise InvalidRequest(f"name: {name!r} is a quota, so it takes `consume`, not claims.")
