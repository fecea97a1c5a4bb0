"""Deliver a history's events shuffled and repeated, as Stripe may, and check the row."""

from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from entitlements_tools.histories import oracle
from entitlements_tools.histories.generate import generate
from entitlements_tools.histories.playback import Playback, unexpected_reply
from entitlements_tools.local_stack.stack import Stack

_CHAIN = """
SELECT payload FROM {schema}.audit_logs
WHERE organization_id = %(id)s AND starts_with(action, 'billing.subscription.') ORDER BY id
"""


class RowResult(NamedTuple):
    deliveries: int
    has_ties: bool
    right_at_once: bool
    right_after_sweep: bool
    chain_unbroken: bool


def trial(stack: Stack, random: Random, name: str, *, sweeps_between: bool = False) -> RowResult:
    playback = Playback(stack.stripe, name, generate(random, name))
    deliveries = _deliver_shuffled(stack, playback, random, sweeps_between)
    right_at_once = is_right(stack, playback)
    stack.admin("sweep")
    return RowResult(
        deliveries,
        playback.has_ties,
        right_at_once,
        is_right(stack, playback),
        chain_is_unbroken(stack, playback.organization_id),
    )


def seeded_row_trials(stack: Stack, seed: int, count: int) -> Iterator[RowResult]:
    return (trial(stack, Random(f"{seed}/{number}"), f"h{number}") for number in range(count))


def is_right(stack: Stack, playback: Playback) -> bool:
    row = stack.read(playback.organization_id)
    return oracle.columns(row) == oracle.expected_row(playback.final_states)


def chain_is_unbroken(stack: Stack, organization_id: str) -> bool:
    payloads = [row["payload"] for row in stack.query(_CHAIN, id=organization_id)]
    return oracle.chain_is_unbroken(payloads, stack.read(organization_id))


def _deliver_shuffled(
    stack: Stack, playback: Playback, random: Random, sweeps_between: bool
) -> int:
    # Fetches are answered in another thread, so they draw from a generator of their own.
    during_fetches = Random(random.random())

    def step_during_a_fetch() -> None:
        is_ours = any(stack.stripe.calls[-1].endswith(each.id) for each in playback.final_states)
        if is_ours and playback.to_come and during_fetches.random() > 0.5:
            playback.step()

    def link() -> bool:
        return bool(stack.register(playback.organization_id, playback.customer_id))

    stack.stripe.before_answer = step_during_a_fetch
    linked = random.random() < 0.75 and link()
    step_chance = random.choice((0.5, 0.8, 1.0))  # the higher, the more events wait for delivery
    waiting, deliveries, repeats_left = playback.undelivered, 0, 8
    while playback.to_come or waiting:
        if playback.to_come and (not waiting or random.random() < step_chance):
            playback.step()
            continue
        event = waiting.pop(random.randrange(len(waiting)))
        reply = stack.deliver(event)
        deliveries += 1
        if reply.outcome == "unknown_customer" and not linked:
            linked = link()
            waiting.append(event)
        elif reply.status != 200:
            raise unexpected_reply(event, reply)
        elif repeats_left and random.random() > 0.75:
            repeats_left -= 1
            # One change can also come as two events with different ids.
            waiting.append(event | {"id": event["id"] + random.choice(("", "", "x"))})
        if sweeps_between and random.random() > 0.85:
            stack.admin("sweep")
    link()
    return deliveries
