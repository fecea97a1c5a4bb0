"""Which of a subscription's states came last, where their dates do not say."""

from collections import Counter
from enum import IntEnum
from typing import Any, Literal

from pydantic import field_validator

from entitlements.core.model import Model
from entitlements.core.shapes import Subscription


class Sighting(Model):
    """One look at a subscription: a `.created` event, any later event, or a fetch from Stripe."""

    subscription: Subscription
    source: Literal["created", "updated", "fetched"]
    left: str | None = None  # the content that this update replaced, if the event said

    @field_validator("source", mode="before")
    @classmethod
    def _known(cls, source: Any) -> Any:
        """Read a source that only a later release knows as an ordinary update."""
        return source if source in ("created", "fetched") else "updated"


class _Stage(IntEnum):
    """Steps of a subscription's life that Stripe never takes backwards."""

    CREATED = 0
    INCOMPLETE = 1
    RUNNING = 2
    ENDED = 3


def certainly_precedes(one: Sighting, other: Sighting) -> bool:
    """Whether `one` came before `other`, however the two are dated."""
    return _stage(one) < _stage(other)


def break_tie(sightings: list[Sighting], opening: str | None) -> tuple[Sighting, bool]:
    """Return the last of the states that share one second, and whether that is certain.

    `sightings` are in order of arrival. `opening` is the content from before that second.
    """
    last_stage = max(map(_stage, sightings))
    candidates = [sighting for sighting in sightings if _stage(sighting) == last_stage]
    contents = {sighting.subscription.content() for sighting in candidates}
    if len(contents) == 1 or candidates[-1].subscription.has_ended:
        return candidates[-1], True
    return _guess(candidates, sightings, opening), False


def settle(sightings: list[Sighting], opening: str | None) -> tuple[Sighting, bool]:
    """Call `break_tie`. This name is kept for programs written against version 0.1.0."""
    return break_tie(sightings, opening)


def _stage(sighting: Sighting) -> _Stage:
    if sighting.subscription.has_ended:
        return _Stage.ENDED
    if sighting.source == "created":
        return _Stage.CREATED
    return _Stage.INCOMPLETE if sighting.subscription.status == "incomplete" else _Stage.RUNNING


def _guess(candidates: list[Sighting], sightings: list[Sighting], opening: str | None) -> Sighting:
    """Guess which state came last, from what each update says that it replaced.

    If the seats went from 1 to 2 and from 2 to 3, only 3 was entered more often than it was left,
    so it is the last. This is never proof. An event may still be on its way, and a cycle such as 1,
    2, 1 has no such state.
    """
    entered = Counter(s.subscription.content() for s in sightings if s.source != "fetched")
    left = Counter(sighting.left for sighting in sightings)
    fetched = {s.subscription.content() for s in sightings if s.source == "fetched"}

    def likelihood(sighting: Sighting) -> tuple[bool, int, bool, bool, bool]:
        content = sighting.subscription.content()
        return (
            content in fetched and not left[content],
            entered[content] - left[content],
            not left[content],
            content == opening,  # a cycle ends where it began
            content in fetched,
        )

    return max(reversed(candidates), key=likelihood)  # all else equal, the latest to arrive
