"""Deliver a history of add-ons, pauses and failed payments, and check the answer over time."""

from collections.abc import Iterator
from contextlib import closing
from random import Random
from typing import Any, Literal

from entitlements.reads import Reader
from entitlements_tools.histories import answer_oracle as oracle
from entitlements_tools.histories.generate import START, Step, generate_with_addons
from entitlements_tools.histories.oracle import iso
from entitlements_tools.histories.playback import Playback, unexpected_reply
from entitlements_tools.histories.trial import chain_is_unbroken
from entitlements_tools.local_stack.stack import Stack, with_catalog
from entitlements_tools.stripe_simulator.objects import Json

# "unknowable" means that the event that started a grace or pause was lost. The service cannot know
# when that began, but the rest of its answer is exact.
AnswerResult = Literal["exact", "unknowable", "wrong"]

_YEAR_2090 = 3_786_912_000  # an adjustment has to expire in the future
# The request for each of the oracle's adjustments.
ADJUSTMENTS: dict[str, dict[str, Any]] = {
    "grant_of_team": {"action": "grant", "plan": "team"},
    "override_of_50_seats": {"action": "override", "limit": "seats", "value": 50},
    "hold": {"action": "hold"},
}


def seeded_answer_trials(stack: Stack, seed: int, count: int) -> Iterator[AnswerResult]:
    """Run `count` trials, and yield their results. Every third one loses events."""
    with with_catalog(stack, oracle.CATALOG) as selling:
        for number in range(count):
            random = Random(f"{seed}/answer/{number}")
            yield answer_trial(selling, random, f"a{number}", loses_events=number % 3 == 2)


def answer_trial(stack: Stack, random: Random, name: str, *, loses_events: bool) -> AnswerResult:
    """Play one history, and check its answers. `stack` must have the oracle's catalog."""
    steps = generate_with_addons(random, name)
    playback = Playback(stack.stripe, name, steps)
    organization_id = playback.organization_id
    stack.stripe.before_answer = lambda: None
    stack.register(organization_id, playback.customer_id)
    adjustments = _adjust_at_random(stack, random, organization_id)

    lost = _deliver(stack, playback, random, 0.3 if loses_events else 0)
    if loses_events:
        stack.admin("reconcile", organization_id=organization_id)
    else:
        stack.admin("sweep")

    starts = [
        s
        for f in playback.final_states
        for c in oracle.CLOCKS
        for s in oracle.clock_starts(steps, f.id, c)
    ]
    is_knowable = not any(step is each for step in starts for each in lost)
    # Check at each moment at which the answer can change, and a second before it.
    times = [
        START,
        *(at - back for at in oracle.change_times(steps, adjustments) for back in (1, 0)),
    ]
    runtime = stack.runtime()
    with closing(runtime.db):
        for now in times if is_knowable else [START]:
            answer = Reader(runtime.db, runtime.catalog, now=now).get_entitlement(organization_id)
            expected = oracle.expected_answer(steps, adjustments, now)
            if not is_knowable:
                del expected["past_due_since"], expected["valid_until"]
            if {name: answer[name] for name in expected} != expected:
                return "wrong"
    if not chain_is_unbroken(stack, organization_id):
        return "wrong"
    return "exact" if is_knowable else "unknowable"


def adjust(stack: Stack, organization_id: str, kind: str, end: int) -> None:
    usual = {"organization_id": organization_id, "reason": "simulated", "actor": "simulate"}
    stack.admin(**ADJUSTMENTS[kind], **usual, expires_at=iso(end))


def _adjust_at_random(stack: Stack, random: Random, organization_id: str) -> oracle.Adjustments:
    ends = [_YEAR_2090 + random.randrange(3) if random.random() < 0.15 else 0 for _ in ADJUSTMENTS]
    for kind, end in zip(ADJUSTMENTS, ends, strict=True):
        if end:
            adjust(stack, organization_id, kind, end)
    return oracle.Adjustments(*ends)


def _deliver(stack: Stack, playback: Playback, random: Random, loss: float) -> list[Step]:
    """Deliver the events shuffled, some of them twice, with sweeps in between.

    Each is lost with the probability `loss`. Return the steps whose events were lost.
    """
    waiting: list[Json] = []
    lost: list[Step] = []
    step_chance = random.choice((0.5, 0.8, 1.0))
    while playback.to_come or waiting:
        if playback.to_come and (not waiting or random.random() < step_chance):
            step = playback.to_come[0]
            playback.step()
            event = playback.undelivered.pop()
            if random.random() < loss:
                lost.append(step)
            else:
                waiting += [event] * random.choice((1, 1, 1, 2))
            continue
        event = waiting.pop(random.randrange(len(waiting)))
        reply = stack.deliver(event)
        if reply.status != 200:
            raise unexpected_reply(event, reply)
        if random.random() < 0.08:
            stack.admin("sweep")
    return lost
