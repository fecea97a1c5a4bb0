"""Which state of a subscription is the last, when its events come late or share a second."""

from itertools import permutations

import pytest

from entitlements.core.ties import break_tie
from entitlements_tools.stripe_simulator.objects import embedded
from tests.support.rules import fetched, record_after, seen_in, shaped
from tests.support.stripe_events import T0, created, deleted, item, sub, updated

both_orders = pytest.mark.parametrize("order", [1, -1], ids=["as-listed", "reversed"])
CUT_SHORT = embedded(sub(items=[item("pro"), *(item(f"addon{n}") for n in range(10))]))


def step(before, after, at=T0):
    """An update from one number of seats to another."""
    return updated(sub(seats=after), at, was=sub(seats=before))


def seats(found):
    return found.subscription.items.data[0].quantity


@both_orders
def test_the_later_second_wins(order):
    record = record_after(*[step(1, 2), step(2, 3, T0 + 1)][::order])
    assert (seats(record), record.last_event_at, record.unconfirmed) == (3, T0 + 1, False)


@both_orders
@pytest.mark.parametrize("at", [T0, T0 + 1], ids=["same-second", "dated-later"])
@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        (created(sub(seats=2)), updated(sub())),
        (created(sub("incomplete", seats=2)), updated(sub("incomplete"))),
        (updated(sub("incomplete")), updated(sub())),
        (updated(sub()), deleted(sub())),
        (updated(sub()), updated(sub("incomplete_expired"))),
    ],
    ids=["created", "created-incomplete", "incomplete", "deleted", "expired"],
)
def test_a_later_stage_of_life_wins_for_certain_however_it_is_dated(earlier, later, at, order):
    record = record_after(*[earlier | {"created": at}, later][::order])
    assert (record.subscription, record.unconfirmed) == (seen_in(later).subscription, False)


def test_an_end_that_is_dated_early_keeps_the_later_date():
    assert record_after(updated(sub(), T0 + 5), deleted(sub())).last_event_at == T0 + 5


def test_a_creation_that_is_dated_late_hides_no_update():
    assert seats(record_after(created(sub("incomplete"), T0 + 1), updated(sub()), step(1, 2))) == 2


def test_two_ends_in_one_second_are_no_doubt():
    ends = [seen_in(deleted(sub(seats=n))) for n in (1, 2)]
    assert break_tie(ends, None) == (ends[1], True)


def test_events_that_differ_only_in_fields_that_we_do_not_use_are_no_doubt():
    assert not record_after(updated(sub()), updated(sub(description="x"))).unconfirmed


def test_without_any_hint_the_latest_to_arrive_is_a_guess():
    record = record_after(updated(sub(seats=3)), updated(sub(seats=2)))
    assert (seats(record), record.unconfirmed) == (2, True)


@pytest.mark.parametrize("events", list(permutations([step(1, 2), step(2, 3), step(3, 4)])))
def test_previous_attributes_order_three_updates_but_prove_nothing(events):
    record = record_after(*events)
    assert (seats(record), record.unconfirmed) == (4, True)


@pytest.mark.parametrize("events", list(permutations([step(1, 2), step(2, 3), step(3, 2)])))
def test_a_path_ends_on_the_state_that_was_entered_more_often_than_it_was_left(events):
    assert seats(record_after(*events)) == 2


@both_orders
def test_a_change_that_is_undone_in_its_second_ends_where_it_began(order):
    record = record_after(updated(sub(seats=1), T0 - 1), *[step(1, 2), step(2, 1)][::order])
    assert (seats(record), record.unconfirmed) == (1, True)


@both_orders
def test_a_fetched_state_is_taken_for_the_newer(order):
    winner, is_certain = break_tie([fetched(sub(seats=5)), seen_in(step(1, 2))][::order], None)
    assert (seats(winner), is_certain) == (5, False)


@both_orders
def test_an_update_that_left_the_fetched_state_is_newer_than_it(order):
    assert seats(break_tie([fetched(sub(seats=5)), seen_in(step(5, 6))][::order], None)[0]) == 6


@both_orders
def test_a_fetch_decides_a_cycle_whose_beginning_is_unknown(order):
    cycle = [seen_in(step(1, 2)), seen_in(step(2, 1))][::order]
    assert seats(break_tie([fetched(sub(seats=2)), *cycle], None)[0]) == 2
    assert seats(break_tie([fetched(sub(seats=2)), *cycle], shaped(sub()).content())[0]) == 1


def test_a_newer_event_ends_the_doubt():
    assert not record_after(step(1, 2), step(1, 3), step(3, 4, T0 + 1)).unconfirmed


def test_a_record_stays_small_and_is_uncertain_once_it_has_forgotten_a_sighting():
    assert not record_after(*[updated(sub())] * 17).unconfirmed
    record = record_after(*[updated(sub())] * 40)
    assert (len(record.sightings), record.unconfirmed) == (17, True)


@pytest.mark.parametrize("earlier", [[], [created(sub())], [updated(sub(), T0 - 1)]])
def test_a_state_whose_items_were_cut_short_has_to_be_confirmed(earlier):
    assert record_after(*earlier, updated(CUT_SHORT)).unconfirmed
    assert not record_after(*earlier, deleted(CUT_SHORT)).unconfirmed
