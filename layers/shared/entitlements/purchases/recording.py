"""The one way in which a purchase is stored: fetch its session, and keep what Stripe says now.

The webhook, `sync`, replay and reconcile all come here, so the order of events cannot matter.
"""

from contextlib import suppress
from functools import partial

from entitlements.core.audit import Cause
from entitlements.core.shapes import prices_in_words
from entitlements.errors import StripeUnavailable, UnknownCustomer, UnknownPlan
from entitlements.purchases import fetching, store
from entitlements.purchases.rules import (
    OneTimePurchase,
    Sale,
    action_for,
    purchases_in,
    unknown_prices,
)
from entitlements.purchases.writing import write_audited
from entitlements.runtime import Runtime
from entitlements.storage import organizations
from entitlements.stripe_access.api import StripeApi
from entitlements.writer import Result

MOST_FETCHES = 4


class _Overtaken(Exception):
    """Another call stored the session during our fetch, and either state could be the newer."""


def is_in_use(runtime: Runtime) -> bool:
    """Whether the catalog has [one_time], or any purchase is stored.

    A stored purchase can still be refunded after its entry has left the catalog.
    """
    return bool(runtime.catalog.one_time) or store.has_any(runtime.db)


def record_session(
    runtime: Runtime,
    stripe: StripeApi,
    session_id: str,
    cause: Cause,
    event_id: str | None = None,
    *,
    is_of_a_checkout: bool = False,
) -> Result:
    """Fetch a session and store its purchases.

    With `is_of_a_checkout`, a paid purchase that no organization gets raises UnknownCustomer, after
    it has been stored. If unknown customers are ignored, only a guest's purchase raises, because no
    later link can deliver it.
    """
    if event_id and store.is_processed(runtime.db, event_id):  # this only saves the fetch
        return Result("duplicate")
    for _ in range(MOST_FETCHES):
        revision = store.revision(runtime.db, session_id)
        sale = fetching.fetch_sale(stripe, session_id)
        if sale is None:
            return Result("ignored")
        owner, _, purchases = compare(runtime, sale)
        is_lost = owner is None and any(each.counts for each in purchases)
        may_wait = sale.customer and runtime.settings.ignores_unknown_customers
        fails = is_of_a_checkout and is_lost and not may_wait
        with suppress(_Overtaken):
            result = Result("unlinked" if purchases else "ignored", owner)
            if purchases and sale.customer:
                result = _store(runtime, sale, revision, cause, event_id, claims=not fails)
            if fails:
                raise _nobody_owns(sale)
            if owner and (error := unknown_prices_error(runtime, sale, purchases)):
                runtime.report(error, organization_id=owner)
            return result
    raise StripeUnavailable("Other calls keep storing this session. Try again.")


def record_recent(runtime: Runtime, stripe: StripeApi, customer_id: str, cause: Cause) -> None:
    """Store what differs among the customer's latest sessions."""
    for session in fetching.completed_sessions(stripe, customer_id, None).data["data"]:
        if sale := fetching.as_sale(stripe, session):
            _, stored, purchases = compare(runtime, sale)
            if purchases != stored:
                record_session(runtime, stripe, sale.id, cause)


def compare(
    runtime: Runtime, sale: Sale
) -> tuple[str | None, list[OneTimePurchase], list[OneTimePurchase]]:
    """Return the customer's organization, the stored purchases, and what those should be."""
    owner = organizations.owner_of(runtime.db, sale.customer) if sale.customer else None
    stored = store.of_session(runtime.db, sale.id)
    return owner, stored, purchases_in(sale, stored, owner, runtime.catalog, runtime.clock())


def unknown_prices_error(
    runtime: Runtime, sale: Sale, purchases: list[OneTimePurchase]
) -> UnknownPlan | None:
    if not (prices := unknown_prices(sale, purchases, runtime.catalog)):
        return None
    return UnknownPlan(
        f"Customer {sale.customer} has paid for what the catalog lacks "
        f"({prices_in_words(prices)}). Add it to [one_time] or [ignore], then run `reconcile`."
    )


def _store(
    runtime: Runtime,
    sale: Sale,
    revision: int,
    cause: Cause,
    event_id: str | None,
    *,
    claims: bool,
) -> Result:
    """Store and audit the sale's purchases.

    Unchanged ones are written too. That raises the revision, so that a call which began to fetch
    earlier fetches again.
    """
    db = runtime.db
    with db.transaction():
        if not store.lock(db, str(sale.customer), sale.id, event_id if claims else None):
            return Result("duplicate")
        if store.revision(db, sale.id) != revision:
            raise _Overtaken
        owner, stored, purchases = compare(runtime, sale)
        store.lock_credits(db, [sale.id])
        save, is_audited = partial(store.save, db, revision=revision + 1), False
        for each in purchases:
            if each.plan and each.counts:
                # This raises for an unknown plan, which would break every read.
                runtime.catalog.rank(each.plan)
            was = next((old for old in stored if old.price_id == each.price_id), None)
            if each.organization_id and (action := action_for(was, each)):
                is_audited = True
                write_audited(
                    runtime, each.organization_id, [(each, action)], save, cause, event_id
                )
            else:
                save(each)
    return Result("applied" if is_audited else "unchanged" if owner else "unlinked", owner)


def _nobody_owns(sale: Sale) -> UnknownCustomer:
    if sale.customer:
        return UnknownCustomer.of(sale.customer)
    payment = sale.payment_intent.id if sale.payment_intent else "A free order"
    return UnknownCustomer(
        f"{payment} is a guest's purchase, so no organization can get it. Refund it or make a "
        "grant, and dismiss this event. Give each Checkout Session a `customer`."
    )
