"""In any order and with any duplicates, the row ends equal to Stripe.

Other tests here plant a bug, to show that the checks notice it.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count, permutations
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entitlements_tools.histories.generate import START, State, Step, generate
from entitlements_tools.histories.playback import Playback
from entitlements_tools.histories.trial import (
    chain_is_unbroken,
    is_right,
    seeded_row_trials,
    trial,
)
from tests.support.races import race

# Hypothesis steers the first generator to edge cases, and can shrink it. The second is seeded, and
# makes longer histories.
randoms = st.randoms(use_true_random=False) | st.randoms(use_true_random=True)
names = (f"n{number}" for number in count())


pytestmark = pytest.mark.usefixtures("no_pauses")


def holds(verdict):
    is_in_time = verdict.right_at_once or verdict.has_ties
    return verdict.right_after_sweep and verdict.chain_unbroken and is_in_time


def test_certain_ties_need_no_sweep(stack):
    """A subscription that starts and ends within one second needs no guess, in any order."""
    for last in (3, 4):
        for order in permutations(range(last)):
            name = next(names)
            state = State(f"sub_{name}", START, "incomplete", "pro", 1, START + 9)
            life = [state, replace(state, seats=2), replace(state, status="active")]
            life.append(replace(state, status="canceled"))
            playback = Playback(stack.stripe, name, [Step(START, each) for each in life[:last]])
            playback.finish()
            stack.register(playback.organization_id, playback.customer_id)
            for index in order:
                stack.deliver(playback.undelivered[index])
                assert stack.admin("sweep")["confirmed"] == []
            assert is_right(stack, playback)


def check_a_race_with_the_link(stack, sql):
    playback = Playback(stack.stripe, "race", generate(Random(1), "race")[:1])
    playback.finish()
    race(
        sql,
        "subscriptions",
        lambda: stack.deliver(playback.undelivered[0]),
        lambda: stack.register(playback.organization_id, playback.customer_id),
    )
    assert is_right(stack, playback)


@settings(max_examples=40)
@given(random=randoms, sweeps_between=st.booleans())
def test_any_history_ends_right_after_one_sweep(stack, random, sweeps_between):
    verdict = trial(stack, random, next(names), sweeps_between=sweeps_between)
    assert holds(verdict), verdict


@settings(max_examples=20)
@given(random=randoms)
def test_any_history_ends_right_when_it_all_comes_at_once(stack, random):
    stack.environ["UNKNOWN_CUSTOMERS"] = "ignore"
    playback = Playback(stack.stripe, name := next(names), generate(random, name))
    playback.finish()
    jobs = [(stack.deliver, event) for event in playback.undelivered * 2]
    jobs += [(stack.register, playback.organization_id, playback.customer_id)]
    random.shuffle(jobs)
    with ThreadPoolExecutor(4) as pool:
        answers = [done.result() for done in [pool.submit(*job) for job in jobs]]
    assert {getattr(answer, "status", 200) for answer in answers} == {200}
    stack.admin("sweep")
    assert is_right(stack, playback)
    assert chain_is_unbroken(stack, playback.organization_id)


def test_an_event_that_races_its_link_applies(stack, sql):
    check_a_race_with_the_link(stack, sql)


def test_the_histories_reach_every_status_three_subscriptions_and_cycles():
    histories = [generate(Random(seed), "x") for seed in range(200)]
    assert len({step.state.status for steps in histories for step in steps}) == 8
    assert max(len({step.state.id for step in steps}) for steps in histories) == 3
    triples = [t for s in histories for t in zip(s, s[1:], s[2:], strict=False)]
    assert any(a == c and a.state != b.state and a.state.id == b.state.id for a, b, c in triples)


def take_out(sql, function, text, instead):
    (found,) = sql("SELECT pg_get_functiondef(%s::regproc) AS source", function)
    assert text in found["source"]
    sql(found["source"].replace(text, instead))


def test_the_checks_fail_without_the_guard(stack, sql):
    take_out(sql, "save_subscription", "last_event_at < event_at", "'epoch' < event_at")
    assert not all(map(holds, seeded_row_trials(stack, seed=1, count=80)))


def test_the_checks_fail_without_the_lock(stack, sql):
    take_out(sql, "lock_account", "PERFORM take_lock('customer', p_customer_id);", "")
    with pytest.raises(AssertionError):
        check_a_race_with_the_link(stack, sql)
