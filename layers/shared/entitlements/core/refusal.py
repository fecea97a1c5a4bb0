"""Why an answer does not allow a feature, as the error that a gate raises."""

from collections.abc import Iterable

from entitlements.core.answers import Answer, CatalogAnswer
from entitlements.errors import NotEntitled, UnknownFeature


def refusal(answer: Answer, feature: str, catalog: CatalogAnswer) -> NotEntitled | UnknownFeature:
    plans = [each.name for each in catalog.plans if feature in each.features]
    addons = [each.name for each in catalog.addons if feature in each.features]
    if not (plans or addons):
        offers = catalog.plans + catalog.addons
        return unknown_feature(feature, (name for each in offers for name in each.features))
    has_its_source = answer.effective_plan in plans or answer.addons.keys() & addons
    if has_its_source:  # so no upgrade would help
        return NotEntitled(
            f"An override takes {feature!r} away from organization {answer.organization_id!r}."
        )
    state = "on hold" if answer.on_hold else f"on {answer.effective_plan}"
    sources = ", ".join([*plans, *(f"the add-on {name}" for name in addons)])
    return NotEntitled(
        f"Organization {answer.organization_id!r} is {state} and lacks {feature!r}. "
        f"It comes with: {sources}.",
        plans,
        addons,
    )


def unknown_feature(feature: str, known: Iterable[str]) -> UnknownFeature:
    names = ", ".join(sorted(set(known))) or "none"
    return UnknownFeature(f"No plan or add-on has the feature {feature!r}. There are: {names}.")
