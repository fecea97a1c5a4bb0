"""Reconcile's last part: it finds one-time purchases, refunds and disputes that we have missed.

An operator's reconcile goes through all sessions. The nightly one handles only the events since
the last time, and the payments that are pending, so its cost does not grow with old purchases.
"""

import hashlib
import json
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, assert_never

from entitlements.core.audit import Cause
from entitlements.core.events import parse_event
from entitlements.core.model import ClosedModel
from entitlements.core.shapes import Timestamp, Token
from entitlements.errors import StripeError, StripeUnavailable, UnknownCustomer, UnknownPlan
from entitlements.handlers import HANDLERS, dispatch
from entitlements.operations.budget import Budget
from entitlements.operations.problems import Problem, noting_failure, take_turns
from entitlements.operations.reconcile_report import Report
from entitlements.purchases import fetching, recording, store
from entitlements.purchases.events import REVERSALS
from entitlements.purchases.writing import finish_move
from entitlements.runtime import Runtime
from entitlements.stripe_access.api import PAGE_SIZE
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import Result

Json = dict[str, Any]

EVENTS_LAST_SECONDS = 29 * 86_400  # Stripe lists them for 30 days
OVERLAP_SECONDS = 3600  # an event can appear in the list later than its date
_FOR_AN_OPERATOR = (UnknownCustomer.code, UnknownPlan.code)
_EVENT_TYPES = [*(kind for kind in HANDLERS if kind.startswith("checkout.")), *REVERSALS]


class Scan(ClosedModel):
    """How far the check of purchases has come."""

    through: Literal["sessions", "events", "pending"]
    started_at: Timestamp
    since: int | None = None  # of the events
    after: Token | None = None
    is_whole: bool = True  # false once anything has been skipped, or has failed


def finish_moves(runtime: Runtime, cause: Cause, budget: Budget, problems: list[Problem]) -> None:
    """Move the purchases of organizations whose link has changed.

    It takes two rounds, because the new owner can take a purchase only after the old one has given
    it up.
    """
    for _ in range(2):
        work = partial(finish_move, runtime, cause=cause)
        take_turns(runtime, store.moving(runtime.db), work, budget, problems)


class PurchasesCheck:
    def __init__(
        self, runtime: StripeRuntime, report: Report, budget: Budget, customer_id: str | None
    ) -> None:
        self._runtime, self._report, self._budget = runtime, report, budget
        self._customer_id = customer_id

    def begin(self, *, only_news: bool) -> Scan | None:
        runtime = self._runtime
        if not recording.is_in_use(runtime):
            return None
        if not self._report.dry_run:
            finish_moves(runtime, "reconcile", self._budget, self._report.problems)
        now, until = int(runtime.clock()), store.checked_until(runtime.db, self._catalog_digest())
        if only_news and until and now - until < EVENTS_LAST_SECONDS:
            return Scan(through="events", started_at=now, since=until - OVERLAP_SECONDS)
        return Scan(through="sessions", started_at=now)

    def step(self, scan: Scan) -> Scan | None:
        """Check one page. Returns the next position, or None when all is done."""
        report, problems = self._report, len(self._report.problems)
        try:
            found, has_more, check = self._page(scan)
        except StripeError as error:
            if isinstance(error, StripeUnavailable):
                raise
            # Do not raise, because the caller should still get the report on the subscriptions.
            self._runtime.report(error)
            report.problems.append({"chore": "purchases", **error.as_json()})
            return None

        for each in found:
            with noting_failure(self._runtime, report.problems, **_about(each)):
                check(each)
            scan = scan.model_copy(update={"after": each["id"]})
            if self._budget.is_running_out:
                has_more = True
                break
        # The next night retries what has failed, unless only an operator can fix it.
        is_left = any(each["error"] not in _FOR_AN_OPERATOR for each in report.problems[problems:])
        if is_left or report.dry_run or self._customer_id:
            scan = scan.model_copy(update={"is_whole": False})
        if has_more:
            return scan
        if scan.through == "events":
            return scan.model_copy(update={"through": "pending", "after": None})
        if scan.is_whole:
            store.note_checked(self._runtime.db, scan.started_at, self._catalog_digest())
        return None

    def _page(self, scan: Scan) -> tuple[list[Json], bool, Callable[[Json], None]]:
        stripe = self._runtime.stripe
        match scan.through:
            case "pending":
                ids = store.pending_sessions(self._runtime.db, scan.after or "", PAGE_SIZE)
                return [{"id": id} for id in ids], len(ids) == PAGE_SIZE, self._check_pending
            case "sessions":
                page = fetching.completed_sessions(stripe, self._customer_id, scan.after).data
                return page["data"], page["has_more"], self._check_session
            case "events":
                asked = {"types": _EVENT_TYPES, "created": {"gte": scan.since}, "limit": PAGE_SIZE}
                page = stripe.get("/v1/events", **asked, starting_after=scan.after).data
                return page["data"], page["has_more"], self._check_event
            case _:
                assert_never(scan.through)

    def _check_session(self, session: Json) -> None:
        runtime, report = self._runtime, self._report
        if not (sale := fetching.as_sale(runtime.stripe, session)):
            return
        report.checked += 1
        owner, stored, purchases = recording.compare(runtime, sale)
        will_be_stored = purchases != stored and sale.customer and not report.dry_run
        if will_be_stored:
            recording.record_session(runtime, runtime.stripe, sale.id, "reconcile")
        if owner and (error := recording.unknown_prices_error(runtime, sale, purchases)):
            report.problems.append({"organization_id": owner, **error.as_json()})
            if not (will_be_stored or report.dry_run):  # storing it has raised the alarm
                runtime.report(error, organization_id=owner)
        if sale.customer is None:
            report.guests += [
                {"name": each.name, "payment_intent": each.payment_intent}
                for each in purchases
                if each.counts
            ]
        if sale.customer is None or purchases == stored:
            return
        if owner is None:
            report.unlinked += 1
            return
        was = {each.price_id: each for each in stored}
        report.note_purchases(
            owner,
            {
                each.name: {"stored": old and old.status, "stripe": each.status}
                for each in purchases
                if (old := was.get(each.price_id)) != each
            },
        )

    def _check_event(self, document: Json) -> None:
        """Handle a listed event as if it had been delivered, unless it has been processed."""
        about = document["data"]["object"]
        if about.get("object") == "checkout.session" and about.get("mode") != "payment":
            return
        if not store.is_processed(self._runtime.db, document["id"]):
            body = json.dumps(document)
            self._note(
                dispatch(self._runtime, parse_event(body), body, "reconcile"), document["type"]
            )

    def _check_pending(self, session: Json) -> None:
        runtime = self._runtime
        result = recording.record_session(runtime, runtime.stripe, session["id"], "reconcile")
        self._note(result, "payment")

    def _note(self, result: Result, what: str) -> None:
        self._report.checked += 1
        if result.outcome == "applied" and result.organization_id:
            change = {what: {"stored": "missed", "stripe": "applied"}}
            self._report.note_purchases(result.organization_id, change)

    def _catalog_digest(self) -> str:
        """Return a hash of [one_time].

        When it changes, all sessions are checked again, because old ones may now give something.
        """
        matched_by = [
            (
                each.sold_as.prices,
                each.sold_as.lookup_keys,
                each.sold_as.products,
                each.credits_from,
            )
            for each in self._runtime.catalog.one_time.values()
        ]
        return hashlib.sha256(json.dumps(matched_by).encode()).hexdigest()


def _about(listed: Json) -> dict[str, Any]:
    """Return ids for the log.

    A session's id is left out, as applications take it as proof of payment.
    """
    if listed.get("object") == "event":
        return {"event_id": listed["id"]}
    return {"chore": "purchases", "customer_id": listed.get("customer")}
