"""From a request about a running subscription to its answer."""

from contextlib import suppress
from functools import partial
from typing import assert_never

from entitlements.billing import store as buckets
from entitlements.billing.changes import messages, rules, steps, store
from entitlements.billing.changes.fetching import take_steps
from entitlements.billing.changes.quotes import change, preview
from entitlements.billing.changes.summary import summary
from entitlements.billing.key_check import FOR_CHANGES, denied_permissions
from entitlements.billing.reasons import refused
from entitlements.billing.runtime import BillingRuntime, Json
from entitlements.billing.sessions import expire_all
from entitlements.billing.subscriptions import fetch_all_running
from entitlements.billing.sync import apply_stripes_state
from entitlements.errors import ChangeRefused, StripeError, StripeRefusedKey
from entitlements.reads import reader_for
from entitlements.storage import organizations


def perform(runtime: BillingRuntime, request: messages.ChangeRequest) -> Json:
    try:
        return _perform(runtime, request)
    except StripeRefusedKey as error:
        if error.status == 403 and (missing := denied_permissions(runtime.stripe, FOR_CHANGES)):
            error.args = (f"{error} For this call, let the billing key {', '.join(missing)}.",)
        raise


def _perform(runtime: BillingRuntime, request: messages.ChangeRequest) -> Json:
    if isinstance(request, messages.CheckPermissions):
        return {"missing": denied_permissions(runtime.stripe, FOR_CHANGES)}
    organization_id = request.organization_id
    customer_id = organizations.linked_customer(runtime.db, organization_id)

    def new_answer() -> Json:
        """Store Stripe's new state, so that the caller's next read and summary show the change."""
        store.forget_summary(runtime, organization_id)
        buckets.refill(runtime.db, organization_id)
        try:
            if customer_id:
                apply_stripes_state(runtime, customer_id)
        except StripeError as error:
            # Do not raise. The change has been made, and its webhook will update the row.
            runtime.report(error, organization_id=organization_id)
        return reader_for(runtime).get_entitlement(organization_id)

    match request:
        case messages.Summarize():
            return summary(runtime, organization_id, customer_id)
        case messages.Preview():
            return preview(runtime, request, customer_id)
        case messages.Change():
            return change(runtime, request, customer_id) | {"answer": new_answer()}
        case messages.Cancel():
            _cancel(runtime, request, customer_id)
        case messages.Resume():
            _resume(runtime, organization_id)
        case _:
            assert_never(request)
    return new_answer()


def _cancel(runtime: BillingRuntime, request: messages.Cancel, customer_id: str | None) -> None:
    # Refuse while a change is being sent. If it switched to yearly, the customer would pay for a
    # year and be cancelled this month.
    if not store.withdraw_quote(runtime, request.organization_id) and not request.now:
        raise refused("busy")
    if request.now:  # an open Checkout page could still be paid
        expire_all(runtime, customer_id)
    for each in fetch_all_running(runtime, customer_id):
        if steps.ends_at_once(each.status, now=request.now):
            with suppress(ChangeRefused):  # a payment that is processing must not keep it running
                take_steps(runtime, each, steps.voiding_step)
        take_steps(runtime, each, partial(steps.cancelling_step, now=request.now))


def _resume(runtime: BillingRuntime, organization_id: str) -> None:
    """Resume only the plan's subscription, as an add-on's may have been cancelled on purpose."""
    answer = reader_for(runtime).get_entitlement(organization_id)
    running = fetch_all_running(runtime, answer["stripe_customer_id"])
    with_a_plan = [each for each in running if each.may_give_a_plan]
    subscriber = rules.Subscriber(with_a_plan, on_hold=answer["on_hold"])
    take_steps(runtime, rules.resumable(subscriber), steps.resuming_step)
