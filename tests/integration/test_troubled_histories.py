"""With lost events and other troubles, each row ends right or is named by a failure.

Other tests here plant a bug, to show that the checks notice it.
"""

from itertools import count
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from entitlements.core import changes, projection, records
from entitlements.operations import reconcile
from entitlements_tools.histories.troubles import TroubledTrial, Troubles, with_old_catalog

pytestmark = pytest.mark.usefixtures("no_pauses")

names = (f"n{number}" for number in count())


@pytest.fixture
def run(stack):
    with with_old_catalog(stack) as old:
        yield lambda random, troubles: TroubledTrial(
            stack, old, random, next(names), troubles
        ).run()


@settings(max_examples=25)
@given(
    random=st.randoms(use_true_random=True),
    troubles=st.builds(Troubles, *[st.booleans()] * len(Troubles._fields)),
)
def test_any_mix_of_troubles(run, random, troubles):
    ending = run(random, troubles)
    assert ending.row in (("right", "named") if troubles.unknown_prices else ("right",))
    assert ending.chain_unbroken


def without_what_fails(account, subscriptions, catalog, derive=changes.derive):
    return derive(account, [each for each in subscriptions if not each.error], catalog)


# Some faults are rare, so each search starts shortly before a seed that is known to show it.
@pytest.mark.parametrize(
    ("trouble", "first_seed", "module", "name", "instead"),
    [
        ("wrong_dates", 0, records, "certainly_precedes", lambda *_: False),
        ("old_catalog", 110, changes, "derive", without_what_fails),
        ("unknown_prices", 545, projection, "has_active_access", lambda _: True),
        ("lost_events", 0, reconcile, "apply_fetched", lambda *_: ("applied", None)),
    ],
    ids=["certain rules", "the newer catalog's plans", "a loss of access", "reconcile"],
)
def test_some_row_ends_wrong_without(run, monkeypatch, trouble, first_seed, module, name, instead):
    monkeypatch.setattr(module, name, instead)
    troubles, seeds = Troubles(**{trouble: True}), range(first_seed, first_seed + 400)
    assert any(run(Random(seed), troubles).row == "wrong" for seed in seeds)
