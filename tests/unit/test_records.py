from dataclasses import fields

from entitlements.core import records
from entitlements.core.account import Record
from entitlements.core.shapes import Subscription
from entitlements.core.ties import Sighting
from tests.support.stripe_events import T0, sub


def test_a_later_state_keeps_every_other_field_of_its_record():
    """The fields are copied one by one, so this fails if a new one is forgotten."""
    sighting = Sighting(subscription=Subscription.model_validate(sub()), source="updated")
    renewed = {"sightings", "last_event_at", "opening", "unconfirmed", "revision"}
    kept = {each.name: object() for each in fields(Record) if each.name not in renewed}
    record = records._after_another_second(Record([sighting], T0, **kept), sighting, T0 + 1)
    assert {name: getattr(record, name) for name in kept} == kept
