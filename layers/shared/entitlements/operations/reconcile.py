"""Pages through Stripe's subscriptions, compares each with ours, and mends what differs."""

from dataclasses import dataclass, field
from typing import Any

from entitlements.core.admin_requests import Reconcile
from entitlements.core.cursors import from_cursor, to_cursor
from entitlements.core.drift import compare
from entitlements.core.model import ClosedModel
from entitlements.core.records import Account
from entitlements.core.shapes import Subscription, Timestamp, Token
from entitlements.errors import (
    EndedHere,
    EntitlementNotFound,
    EntitlementsError,
    ProjectionError,
    StripeUnavailable,
)
from entitlements.operations.budget import Budget
from entitlements.storage import accounts, organizations, subscriptions
from entitlements.stripe_access.api import Page
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import apply_fetched

MOST_FINDINGS = 2000  # per answer: keeps memory flat, and the answer inside Lambda's 6 MB


class _Place(ClosedModel):
    """Stripe lists newest first. All that was created after `second` has been seen."""

    after: Token | None
    second: Timestamp | None
    seen_in_second: list[Token]


@dataclass
class Report:
    dry_run: bool
    checked: int = 0
    drifted: int = 0
    unlinked: int = 0  # new or changed, of customers that no organization owns
    overtaken: int = 0  # left alone, because a webhook came while their page was out
    differences: list[dict[str, Any]] = field(default_factory=list)
    problems: list[dict[str, Any]] = field(default_factory=list)
    unlisted: list[dict[str, Any]] = field(default_factory=list)
    cursor: str | None = None

    @property
    def is_full(self) -> bool:
        return len(self.differences) + len(self.problems) + len(self.unlisted) >= MOST_FINDINGS


def reconcile(runtime: StripeRuntime, request: Reconcile, budget: Budget) -> dict[str, Any]:
    """At least one page. The report has a cursor if there is more to do."""
    report, customer_id = Report(request.dry_run), None
    place = _Place(after=None, second=None, seen_in_second=[])
    if request.cursor:
        place = from_cursor(_Place, request.cursor)
    if organization_id := request.organization_id:
        links = organizations.links(runtime.db, [organization_id], [])
        if organization_id not in links:
            raise EntitlementNotFound.of(organization_id)
        if (customer_id := links[organization_id]) is None:
            return vars(report)

    while True:
        revision = subscriptions.latest_revision(runtime.db)
        try:
            page = runtime.stripe.subscriptions(customer_id, place.after)
        except StripeUnavailable:
            if not report.checked:
                raise
            break  # what is done so far is worth its cursor
        _check_page(runtime, page, revision, report)
        place = _find_unlisted(runtime, page, place, customer_id, revision, report)
        if page.next_after is None:
            return vars(report)
        if budget.is_spent or report.is_full:
            break
    report.cursor = to_cursor(place)
    return vars(report)


def _check_page(runtime: StripeRuntime, page: Page, revision: int, report: Report) -> None:
    found = accounts.read_many(runtime.db, page.subscriptions)
    failures: dict[str, EntitlementsError] = dict(page.unreadable)
    for subscription in page.subscriptions:
        try:
            _check(
                runtime,
                accounts.parse(found[subscription.id]),
                subscription,
                page.at,
                revision,
                report,
            )
        except (ProjectionError, EndedHere) as error:
            failures[subscription.id] = error
    for subscription_id, failure in failures.items():
        runtime.report(failure, subscription_id=subscription_id)
        report.problems.append({"subscription_id": subscription_id, **failure.as_json()})
    report.checked += len(page.subscriptions) + len(page.unreadable)


def _check(
    runtime: StripeRuntime,
    account: Account,
    subscription: Subscription,
    at: int | None,
    revision: int,
    report: Report,
) -> None:
    stored = account.record(subscription.id)
    if stored and stored.written_after(revision):
        report.overtaken += 1
        return
    drift = compare(account, subscription, runtime.catalog)
    if not drift.needs_write:
        return
    if not report.dry_run:
        outcome, _ = apply_fetched(runtime, subscription, at, revision, "reconcile")
        if outcome == "stale_ordering":
            report.overtaken += 1
            return
    if account.organization_id is None:
        report.unlinked += 1
    elif drift.subscription or drift.row:
        report.drifted += 1
        report.differences.append(
            {
                "organization_id": account.organization_id,
                "subscription_id": subscription.id,
                "subscription": drift.subscription,
                "row": drift.row,
            }
        )


def _find_unlisted(
    runtime: StripeRuntime,
    page: Page,
    place: _Place,
    customer_id: str | None,
    revision: int,
    report: Report,
) -> _Place:
    """A page covers a span of creation times. What we have stored in that span should be on it."""
    oldest = min((each.created for each in page.subscriptions), default=place.second)
    seen = [*place.seen_in_second, *page.unreadable]
    if page.next_after is None or oldest != place.second:
        report.unlisted += subscriptions.running_except(
            runtime.db,
            [*seen, *(each.id for each in page.subscriptions)],
            after=oldest if page.next_after else None,  # that second may go on on the next page
            until=place.second,
            customer_id=customer_id,
            revision=revision,
        )
        seen = list(page.unreadable)
    seen += [each.id for each in page.subscriptions if each.created == oldest]
    return _Place(after=page.next_after, second=oldest, seen_in_second=seen)
