"""Let time pass during a history, and check that each end is audited and announced once.

An *end* is the moment at which a grace, a pause or an adjustment runs out and changes the answer.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from random import Random
from typing import Any

from entitlements.operations.budget import Budget
from entitlements.operations.passing_time import ACTION, announce_ends
from entitlements_tools.histories import answer_oracle as oracle
from entitlements_tools.histories.answer_trial import ADJUSTMENTS, adjust
from entitlements_tools.histories.generate import START, Step, generate_with_addons
from entitlements_tools.histories.oracle import iso
from entitlements_tools.histories.playback import Playback, unexpected_reply
from entitlements_tools.local_stack.stack import Stack, with_catalog

_DAY = 86_400
_ALLOWED = ("effective_plan", "has_active_access", "on_hold", "features", "limits", "addons")
_AUDITED = """
SELECT action, payload ->> 'ended_at' AS ended_at, detail
FROM {schema}.audit_logs LEFT JOIN {schema}.outbox ON sequence = id
WHERE organization_id = %(id)s ORDER BY id
"""


def seeded_ends_trials(stack: Stack, seed: int, count: int) -> Iterator[bool]:
    with with_catalog(stack, oracle.CATALOG) as selling:
        for number in range(count):
            yield EndsTrial(selling, Random(f"{seed}/ends/{number}"), f"e{number}").run()


class EndsTrial:
    """One such trial.

    `stack` must have the oracle's catalog. The trial sets its clock, and turns its change events
    on.
    """

    def __init__(self, stack: Stack, random: Random, name: str) -> None:
        self._stack, self._random = stack, random
        self._playback = Playback(stack.stripe, name, generate_with_addons(random, name))
        self._id = self._playback.organization_id
        self._now = START
        self._steps: list[Step] = []
        self._adjustments = oracle.Adjustments()
        self._expected: list[int] = []  # the times of the ends that have changed the answer

    def run(self) -> bool:
        stack, random = self._stack, self._random
        stack.environ["EVENT_BUS_NAME"], stack.frozen_at = "simulated", START
        stack.register(self._id, self._playback.customer_id)
        sweep_chance = random.choice((0, 0.3))  # with 0, no sweep runs until the very end
        while self._playback.to_come:
            self._go_to(self._time_of_next_write())
            if random.random() < sweep_chance:
                self._sweep()
            elif random.random() < 0.25:
                self._adjust()
            else:
                self._deliver()
        self._go_to(self._now + 1000 * _DAY)
        self._sweep()
        self._sweep()
        return self._is_right()

    def _upcoming(self) -> list[int]:
        return [at for at in oracle.change_times(self._steps, self._adjustments) if at > self._now]

    def _time_of_next_write(self) -> int:
        """Choose a later time, often that of an end, or a second before or after one."""
        near_an_end = [at + off for at in self._upcoming() for off in (-1, 0, 1)]
        soon = [self._now + gap for gap in (1, 3600, 3 * _DAY, 9 * _DAY)]
        return max(self._random.choice(near_an_end[:6] + soon), self._now + 1)

    def _go_to(self, time: int) -> None:
        def allowed(at: int) -> dict[str, Any]:
            return _allowed(oracle.expected_answer(self._steps, self._adjustments, at))

        passed = [at for at in self._upcoming() if at <= time]
        self._expected += [at for at in passed if allowed(at) != allowed(at - 1)]
        self._stack.frozen_at = self._now = time

    def _deliver(self) -> None:
        playback = self._playback
        playback.to_come[0] = replace(playback.to_come[0], at=self._now)
        self._steps.append(playback.to_come[0])
        playback.step()
        event = playback.undelivered.pop()
        reply = self._stack.deliver(event)
        if reply.status != 200:
            raise unexpected_reply(event, reply)

    def _adjust(self) -> None:
        """Make a random adjustment, which may expire in the same second as another end."""
        kind = self._random.choice(list(ADJUSTMENTS))
        end = self._random.choice([self._now + 1, self._now + 5 * _DAY, *self._upcoming()])
        adjust(self._stack, self._id, kind, end)
        self._adjustments = self._adjustments._replace(**{kind: end})

    def _sweep(self) -> None:
        """Run only the sweep's audit of ends, because there is no bus for the change events."""
        runtime = self._stack.runtime()
        with closing(runtime.db):
            announce_ends(runtime, Budget(lambda: 300), [])

    def _is_right(self) -> bool:
        rows = self._stack.query(_AUDITED, id=self._id)
        ended = [row["ended_at"] for row in rows if row["action"] == ACTION]
        events = [row["detail"] for row in rows]
        if ended != list(map(iso, self._expected)) or None in events:
            return False
        # Each change event must start from the answer with which the last one ended, and the final
        # one must end with the present answer.
        events.append({"before": self._stack.read(self._id)})
        return all(_allowed(a["after"]) == _allowed(b["before"]) for a, b in pairwise(events))


def _allowed(answer: dict[str, Any]) -> dict[str, Any]:
    return {name: answer[name] for name in _ALLOWED}
