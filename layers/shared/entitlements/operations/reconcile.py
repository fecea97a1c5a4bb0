"""Pages through Stripe's subscriptions, compares each with ours, and fixes what differs.

Stored subscriptions that the list lacks are fetched by id. Next, each row is compared with the
stored subscriptions, because a wrong row may have no subscription in Stripe's list. One-time
purchases come last.
"""

from typing import Any

from entitlements.core.account import Account
from entitlements.core.admin_requests import Reconcile
from entitlements.core.cursors import from_cursor, to_cursor
from entitlements.core.drift import compare
from entitlements.core.model import ClosedModel
from entitlements.core.shapes import Subscription, Timestamp, Token
from entitlements.errors import StripeError, StripeNotFound, StripeUnavailable
from entitlements.operations.budget import Budget
from entitlements.operations.problems import noting_failure
from entitlements.operations.reconcile_purchases import PurchasesCheck, Scan
from entitlements.operations.reconcile_report import Report
from entitlements.operations.reconcile_rows import check_row
from entitlements.storage import accounts, organizations, reconcile_run, subscriptions
from entitlements.stripe_access.api import Page
from entitlements.stripe_runtime import StripeRuntime
from entitlements.writer import apply_fetched, report_unmatched

MOST_FINDINGS = 2000  # per answer: keeps memory flat, and the answer inside Lambda's 6 MB
FETCHES_PER_STEP = 100
ROWS_PER_STEP = 2000


class _Position(ClosedModel):
    """How far a run has come.

    Stripe lists the newest first, so every subscription that was created after `second` has been
    checked.
    """

    after: Token | None
    second: Timestamp | None
    seen_in_second: list[Token]
    last_fetched: Token | None = None  # set while the page's unlisted subscriptions are fetched
    last_row: str | None = None  # set once Stripe's list is done
    purchases: Scan | None = None  # set once the rows are done
    is_partial: bool = False  # some earlier call was a dry run, or for one organization


def reconcile(
    runtime: StripeRuntime, request: Reconcile, budget: Budget, *, is_nightly: bool = False
) -> dict[str, Any]:
    """Reconcile for at least one step. The report has a cursor if there is more to do."""
    position: _Position | None = _Position(after=None, second=None, seen_in_second=[])
    if request.cursor:
        position = from_cursor(_Position, request.cursor)
    is_partial = bool(
        request.dry_run or request.organization_id or (position and position.is_partial)
    )
    run = _Run(runtime, request, budget, is_nightly)
    report = run.report
    while position:
        try:
            position = run.step(position)
        except StripeUnavailable:
            if not report.checked:
                raise
            break  # return what is done so far, with a cursor
        if budget.is_spent or report.findings >= MOST_FINDINGS:
            break
    if position:
        report.cursor = to_cursor(position.model_copy(update={"is_partial": is_partial}))
    elif not is_partial:
        reconcile_run.record_finish(runtime.db)
    return vars(report)


class _Run:
    def __init__(
        self, runtime: StripeRuntime, request: Reconcile, budget: Budget, is_nightly: bool
    ) -> None:
        self.report = Report(request.dry_run)
        self._runtime, self._db, self._budget = runtime, runtime.db, budget
        self._organization_id = id = request.organization_id
        self._customer_id = organizations.linked_customer(self._db, id) if id else None
        self._purchases = PurchasesCheck(runtime, self.report, budget, self._customer_id)
        self._is_nightly = is_nightly
        self._has_no_customer = bool(id) and not self._customer_id

    def step(self, position: _Position) -> _Position | None:
        """Check one page. Returns the next position, or None when all is done."""
        if position.purchases:
            return _with_scan(position, self._purchases.step(position.purchases))
        if position.last_row is not None or self._has_no_customer:
            return self._check_rows(position)

        revision = subscriptions.latest_revision(self._db)
        page = self._runtime.stripe.subscriptions(self._customer_id, position.after)
        if position.last_fetched is None:
            self._check_page(page, revision)

        # A page covers a span of creation times. What we have stored in that span should be on it.
        oldest = min((each.created for each in page.subscriptions), default=position.second)
        seen = [*position.seen_in_second, *page.unreadable]
        if page.next_after is None or oldest != position.second:
            unlisted = subscriptions.running_except(
                self._db,
                [*seen, *(each.id for each in page.subscriptions)],
                after=oldest if page.next_after else None,  # that second may go on on the next page
                until=position.second,
                customer_id=self._customer_id,
                revision=revision,
                after_id=position.last_fetched or "",
                limit=FETCHES_PER_STEP,
            )
            if last_fetched := self._check_unlisted(unlisted, revision):
                return position.model_copy(update={"last_fetched": last_fetched})
            seen = list(page.unreadable)
        if page.next_after is None:
            return self._check_rows(position)
        seen += [each.id for each in page.subscriptions if each.created == oldest]
        return _Position(after=page.next_after, second=oldest, seen_in_second=seen)

    def _check_page(self, page: Page, revision: int) -> None:
        announces = self._runtime.settings.event_bus is not None
        found = accounts.read_many(self._db, page.subscriptions, in_full=announces)
        for subscription_id, error in page.unreadable.items():
            self._note_problem(subscription_id, error)
        for each in page.subscriptions:
            with noting_failure(self._runtime, self.report.problems, subscription_id=each.id):
                self._check(accounts.parse(found[each.id]), each, page.at, revision)
        self.report.checked += len(page.subscriptions) + len(page.unreadable)

    def _check_unlisted(self, unlisted: list[dict[str, Any]], revision: int) -> str | None:
        """Fetch the stored subscriptions that Stripe's list lacks, such as those on a test clock.

        Returns the last id if more may follow, because the batch was full or the time ran short.
        """
        for number, stored in enumerate(unlisted, 1):
            id: str = stored["subscription_id"]
            problems = len(self.report.problems)
            try:
                subscription, at = self._runtime.stripe.subscription(id)
            except StripeNotFound:
                self.report.unlisted.append(stored)
                if stored["organization_id"]:
                    self._check_row(stored["organization_id"])
            except StripeError as error:
                if isinstance(error, StripeUnavailable) and error.is_general:
                    raise
                self._note_problem(id, error)
            else:
                self.report.checked += 1
                with noting_failure(self._runtime, self.report.problems, subscription_id=id):
                    account = accounts.read(self._db, subscription, in_full=True)
                    self._check(account, subscription, at, revision)
            # A fetch that fails has been retried, which is slow.
            is_slow = len(self.report.problems) > problems and self._budget.is_spent
            if number == FETCHES_PER_STEP or is_slow or self._budget.is_running_out:
                return id
        return None

    def _check(
        self, account: Account, subscription: Subscription, at: int | None, revision: int
    ) -> None:
        stored, report = account.record(subscription.id), self.report
        if stored and stored.written_after(revision):
            report.overtaken += 1
            return
        drift = compare(account, subscription, self._runtime.catalog)
        if not drift.needs_write:
            # This alarms each night, until the catalog has the price.
            if stored and not report.dry_run:
                report_unmatched(self._runtime, stored, account.organization_id)
            return
        if not report.dry_run:
            result = apply_fetched(self._runtime, subscription, at, revision, "reconcile", account)
            if result.outcome == "stale_ordering":
                report.overtaken += 1
                return
        if account.organization_id is None:
            report.unlinked += 1
        elif drift.subscription or drift.row:
            self.report.note(
                account.organization_id, subscription.id, drift.subscription, drift.row
            )

    def _check_rows(self, position: _Position) -> _Position | None:
        if self._organization_id:
            ids, last_row = [self._organization_id], None
        else:
            ids, last_row = organizations.suspect_rows(
                self._db, position.last_row or "", ROWS_PER_STEP
            )
        for id in ids:
            self._check_row(id)
        if last_row is not None:
            return position.model_copy(update={"last_row": last_row})
        scan = self._purchases.begin(only_news=self._is_nightly)
        return None if self._has_no_customer else _with_scan(position, scan)

    def _check_row(self, id: str) -> None:
        with noting_failure(self._runtime, self.report.problems, organization_id=id):
            changes = check_row(self._runtime, id, dry_run=self.report.dry_run)
            # A dry run can find the same difference twice.
            if changes and not any(
                each["organization_id"] == id and each["row"] for each in self.report.differences
            ):
                self.report.note(id, None, {}, changes)

    def _note_problem(self, subscription_id: str, error: StripeError) -> None:
        self._runtime.report(error, subscription_id=subscription_id)
        self.report.problems.append({"subscription_id": subscription_id, **error.as_json()})


def _with_scan(position: _Position, scan: Scan | None) -> _Position | None:
    return None if scan is None else position.model_copy(update={"purchases": scan})
