"""Short ways to put events through the pure rules, with no database."""

import json
from dataclasses import replace

from entitlements.core.account import Account, Context, projected
from entitlements.core.catalog import parse_catalog
from entitlements.core.changes import decide
from entitlements.core.entitlement import without_subscription
from entitlements.core.events import parse_event
from entitlements.core.records import after_event
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting
from tests.support.stripe_events import FULL_CATALOG, ORG, T0


def catalog_of(text):
    return parse_catalog(text.encode(), "catalog.toml")


CATALOG = catalog_of(FULL_CATALOG)
NEW_ACCOUNT = Account(ORG, without_subscription("active"), [], context=Context([], None, None))


def shaped(subscription):
    return Subscription.model_validate(subscription)


def fetched(subscription):
    return Sighting(subscription=shaped(subscription), source="fetched")


def seen_in(event):
    parsed = parse_event(json.dumps(event))
    source = "created" if parsed.type.endswith(".created") else "updated"
    return Sighting(subscription=parsed.subscription(), source=source, left=parsed.state_left())


def kept(stored, offered):
    """A record replaces the stored one if it is newer, or names the stored one's revision.

    The database also refuses to revive an ended subscription. That is left out here, so that these
    tests show that the rules alone never ask for it.
    """
    if stored is None:
        return replace(offered, revision=1)
    if offered.last_event_at > stored.last_event_at or offered.revision == stored.revision:
        return replace(offered, revision=stored.revision + 1)
    return stored


def record_after(*events, stored=None, catalog=CATALOG):
    """One subscription's record after these events, in their order of arrival."""
    for event in events:
        offered = after_event(stored, seen_in(event), event["created"], catalog)
        stored = kept(stored, projected(offered, catalog).record)
    return stored


def change_for(account, event, catalog=CATALOG, now=T0, announced=False):
    sighting = seen_in(event)
    stored = account.record(sighting.subscription.id)
    offered = after_event(stored, sighting, event["created"], catalog)
    return decide(account, offered, catalog, "webhook", event["id"], now, announced)


def account_after(*events, account=NEW_ACCOUNT, catalog=CATALOG):
    """An organization after these events, each of which has to apply."""
    for event in events:
        change = change_for(account, event, catalog)
        assert change.error is None
        stored = account.record(change.record.subscription.id)
        record = kept(stored, change.record)
        assert record is not stored, "the event is stale"
        account = replace(
            account,
            records=[*(each for each in account.records if each is not stored), record],
            entitlement=change.row.audit.payload["after"]
            if change.row.audit
            else account.entitlement,
            paid_for=change.row.paid_for,
        )
    return account


def adjusted(account, *adjustments, ends_audited=None):
    return replace(account, context=Context(list(adjustments), None, None, ends_audited))
