"""The sample events in events/."""

import json

from entitlements_tools.errors import WrongCommandLine
from entitlements_tools.local_stack.gateway import sign
from entitlements_tools.paths import EVENTS
from entitlements_tools.stripe_simulator.objects import Json


def sample_names() -> list[str]:
    return sorted(path.stem for path in EVENTS.glob("*.json") if path.name != "env.json")


def sample(name: str) -> Json:
    name = name.removeprefix("events/").removesuffix(".json")
    if name not in sample_names():
        raise WrongCommandLine(
            f"There is no sample {name!r}. Choose from: {', '.join(sample_names())}."
        )
    event: Json = json.loads((EVENTS / f"{name}.json").read_text())
    return event


def freshly_signed(name: str, secret: str) -> Json:
    event = sample(name)
    if "body" in event:
        event["headers"]["stripe-signature"] = sign(event["body"], secret)
    return event


def sample_subscription() -> Json:
    """Return the subscription that the webhook fetches when it handles the sample checkout."""
    data = json.loads(sample("webhook-subscription-updated")["body"])["data"]
    return {**data["object"], **data["previous_attributes"]}
