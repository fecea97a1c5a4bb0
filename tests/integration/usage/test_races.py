"""Exactly the limit is given out, whoever races and whatever breaks."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import count

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.errors import Flaky
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from entitlements.errors import DatabaseUnavailable, EntitlementNotFound
from tests.support.command import ROOT
from tests.support.races import BLOCKED, KILL_OTHERS, eventually, gate, race
from tests.support.relay import relay_to
from tests.support.stripe_events import DAY, ORG, iso

KEYS = st.sampled_from("abcde")
RACERS = 3
_numbers = count()


def check_against_a_model(stack, sql, clock):
    class Usage(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.id = f"model_{next(_numbers)}"
            stack.register(self.id)
            clock.set("2027-01-20")
            self.limits = {"seats": 2, "calls": 10}
            self.expiries = {}  # of each claim
            self.answers = {}  # the first for each key
            self.spent = {}  # the month and amount of each key that was allowed

        def ask(self, action, name, **more):
            while True:
                try:
                    return stack.usage(action, self.id, name=name, **more)
                except DatabaseUnavailable:
                    continue

        def held(self):
            return {key for key, at in self.expiries.items() if at > clock.now}

        def month(self):
            return f"{datetime.fromtimestamp(clock.now, UTC):%Y-%m}"

        def used(self):
            return sum(amount for month, amount in self.spent.values() if month == self.month())

        def race(self, table, kill, call):
            """Run the callers so that each gets as far as it can before any commits."""
            keys = [f"racer_{next(_numbers)}" for _ in range(RACERS)]
            with ThreadPoolExecutor(RACERS) as pool:
                with gate(sql, table):
                    runs = [pool.submit(call, key) for key in keys]
                    eventually(lambda: len(sql(BLOCKED)) + sum(r.done() for r in runs) >= RACERS)
                    if kill:
                        sql(f"SELECT pg_terminate_backend(pid) FROM ({BLOCKED} LIMIT 2) AS two")
                return [key for key, run in zip(keys, runs, strict=True) if run.result()["allowed"]]

        @rule(name=st.sampled_from(["seats", "calls"]), value=st.integers(0, 12))
        def change_limit(self, name, value):
            self.limits[name] = value
            usual = {"organization_id": self.id, "reason": "deal", "actor": "sales"}
            stack.admin("override", **usual, limit=name, value=value)

        @rule(days=st.sampled_from([1, 20]))
        def wait(self, days):
            clock.now += days * DAY

        @rule(key=KEYS, days=st.sampled_from([None, 1, 30]))
        def claim(self, key, days):
            at = clock.now + days * DAY if days else float("inf")
            allowed = key in self.held() or len(self.held()) < self.limits["seats"]
            members = {key for key, at in self.expiries.items() if at == float("inf")}
            if not days and key not in members and len(members) >= self.limits["seats"]:
                allowed = False
            answer = self.ask("claim", "seats", key=key, expires_at=days and iso(at))
            assert answer["allowed"] == allowed
            if allowed:
                self.expiries[key] = max(at, self.expiries.get(key, 0))

        @rule(key=KEYS)
        def release(self, key):
            self.ask("release", "seats", key=key)
            self.expiries.pop(key, None)

        @rule(keys=st.lists(KEYS, max_size=4))
        def set_claims(self, keys):
            self.ask("set_claims", "seats", keys=keys)
            self.expiries = dict.fromkeys(keys, float("inf"))

        @rule(key=KEYS)
        def consume(self, key):
            amount = "abcde".index(key) + 2
            answer = self.ask("consume", "calls", key=key, amount=amount)
            if key not in self.answers:
                assert answer["allowed"] == (self.used() + amount <= self.limits["calls"])
                self.spent[key] = self.month(), amount * answer["allowed"]
            assert answer.pop("repeated") == (key in self.answers)
            assert answer == self.answers.setdefault(key, answer)

        @rule(key=KEYS)
        def refund(self, key):
            self.ask("refund", "calls", key=key)
            self.spent.pop(key, None)

        @rule(room=st.integers(1, 2), kill=st.booleans())
        def race_for_the_last_seats(self, room, kill):
            self.change_limit("seats", len(self.held()) + room)
            won = self.race("claims", kill, lambda key: self.ask("claim", "seats", key=key))
            assert len(won) == room
            self.expiries |= dict.fromkeys(won, float("inf"))

        @rule(room=st.integers(1, 2), kill=st.booleans())
        def race_for_the_last_units(self, room, kill):
            self.change_limit("calls", self.used() + room)
            won = self.race("quota_keys", kill, lambda key: self.ask("consume", "calls", key=key))
            assert len(won) == room
            self.spent |= dict.fromkeys(won, (self.month(), 1))

        @invariant()
        def the_counts_agree(self):
            found = stack.usage("status", self.id)["usage"]
            assert (found["seats"]["used"], found["calls"]["used"]) == (
                len(self.held()),
                self.used(),
            )

    quick = settings(max_examples=12, stateful_step_count=25, phases=[Phase.generate])
    run_state_machine_as_test(Usage, settings=settings(quick, report_multiple_bugs=False))


def test_it_does_what_a_simple_model_does(stack, sql, clock):
    check_against_a_model(stack, sql, clock)


@pytest.mark.parametrize("function", ["open_claim_set", "consume_with_credits"])
def test_that_fails_without_the_lock(stack, sql, clock, function):
    (found,) = sql("SELECT pg_get_functiondef(%s::regproc) AS text", function)
    assert "FOR NO KEY UPDATE" in found["text"]
    sql(found["text"].replace("FOR NO KEY UPDATE", ""))
    # Without the lock the outcome varies, so Hypothesis may fail to repeat the failure.
    with pytest.raises((AssertionError, Flaky)):
        check_against_a_model(stack, sql, clock)


def test_processes_get_exactly_the_limit_while_connections_die_and_answers_are_lost(
    stack, sql, status, database_url
):
    usual = {"organization_id": ORG, "reason": "deal", "actor": "sales"}
    stack.admin("override", **usual, limit="seats", value=25)
    stack.admin("override", **usual, limit="calls", value=77)
    answers = count(1)

    def worker(number, url):
        requests = [
            {"organization_id": ORG, "key": f"{number}-{n}", **each}
            for n in range(15)
            for each in (
                {"action": "claim", "name": "seats"},
                {"action": "consume", "name": "calls", "amount": 2},
            )
        ]
        command = [sys.executable, "-m", "tests.support.usage_worker"]
        environment = os.environ | stack.environ | {"DATABASE_URL": url}
        said = subprocess.check_output(
            command, input=json.dumps(requests), env=environment, cwd=ROOT, text=True
        )
        return [json.loads(line) for line in said.splitlines() if line.startswith("[")]

    with relay_to(database_url) as relay, ThreadPoolExecutor(4) as pool:
        # "SELECT 1" ends the answer to a statement, which has then committed.
        relay.on_answer = lambda data: (
            None if b"SELECT 1" in data and next(answers) % 11 == 0 else data
        )
        with gate(sql, "claims"):
            runs = [pool.submit(worker, number, relay.url) for number in range(4)]
            eventually(lambda: len(sql(BLOCKED)) >= 4, 60)
        for _ in range(5):
            sql(KILL_OTHERS)
            time.sleep(0.03)
        results = [tuple(each) for run in runs for each in run.result()]

    assert (results.count(("seats", True)), results.count(("calls", True))) == (25, 38)
    assert (status("seats"), status("calls"), len(sql("SELECT FROM claims"))) == (25, 76, 25)
    assert results.count(("failed", None)) > 4


def test_remove_waits_for_a_release_that_is_under_way(stack, ask, sql):
    ask("claim", "seats", key="a")
    released, removed = race(
        sql,
        "claims",
        lambda: ask("release", "seats", key="a"),
        lambda: stack.admin("remove", organization_id=ORG),
    )
    assert (released["used"], removed["removed"]) == (0, ORG)


@pytest.mark.parametrize(("action", "name"), [("release", "seats"), ("consume", "calls")])
def test_a_call_that_waited_for_remove_finds_no_organization(stack, ask, sql, action, name):
    ask("claim", "seats", key="a")
    with pytest.raises(EntitlementNotFound):
        race(
            sql,
            "audit_logs",
            lambda: stack.admin("remove", organization_id=ORG),
            lambda: ask(action, name, key="a"),
        )
