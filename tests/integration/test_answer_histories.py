"""The whole answer is exact at every moment, in any order of delivery.

Other tests here plant a bug, to show that the checks notice it.
"""

from dataclasses import replace
from itertools import count
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entitlements.core import account, clocks, records
from entitlements_tools.histories.answer_oracle import CATALOG
from entitlements_tools.histories.answer_trial import answer_trial
from entitlements_tools.local_stack.stack import with_catalog

pytestmark = pytest.mark.usefixtures("no_pauses")

names = (f"n{number}" for number in count())


@pytest.fixture
def judge(stack):
    with with_catalog(stack, CATALOG) as selling:
        yield lambda random, lose=False: answer_trial(
            selling, random, next(names), loses_events=lose
        )


@settings(max_examples=40)
@given(random=st.randoms(use_true_random=True), loses_events=st.booleans())
def test_any_history(judge, random, loses_events):
    assert judge(random, loses_events) in (("exact", "unknowable") if loses_events else ("exact",))


@pytest.mark.parametrize(
    ("module", "name", "instead"),
    [
        (clocks.Clock, "start", property(lambda clock: clock.first_stored)),
        (records, "advanced", lambda _, *rest: clocks.advanced(clocks.Clocks(), *rest)),
        (
            account,
            "Purchase",
            lambda *a, make=account.Purchase, **k: replace(make(*a, **k), addons={}),
        ),
    ],
    ids=["previous_attributes", "the stored clocks", "add-ons"],
)
def test_some_answer_is_wrong_without(judge, monkeypatch, module, name, instead):
    judge(Random(0))  # so that the real types have been used before any is replaced
    monkeypatch.setattr(module, name, instead)
    assert any(judge(Random(seed)) == "wrong" for seed in range(200))
