"""Which of a Checkout Session's parameters a team may not set, in `[checkout]` or `options`."""

from collections.abc import Iterator, Mapping
from typing import Any

_OURS = "the service sets it"
_ONLY_HOSTED = "the service opens only Stripe's hosted page"
_OWNED = {
    **dict.fromkeys(("mode", "customer", "customer_account", "customer_creation"), _OURS),
    **dict.fromkeys(("client_reference_id", "expand", "metadata.organization_id"), _OURS),
    **dict.fromkeys(("metadata.entitlements_order", "metadata.entitlements_trial"), _OURS),
    "metadata.entitlements_sells": _OURS,
    **dict.fromkeys(("ui_mode", "return_url", "redirect_on_completion"), _ONLY_HOSTED),
    **dict.fromkeys(("payment_intent_data", "setup_intent_data"), "it is not for subscriptions"),
    "line_items": "use the arguments `plan`, `quantity` and `addons` of `checkout`",
    "success_url": "use the argument `success_url` of `checkout`",
    "cancel_url": "use the argument `cancel_url` of `checkout`",
    "currency": "use the argument `currency` of `checkout`",
    "customer_email": "use the argument `email` of `checkout`",
    "subscription_data.trial_end": "use the argument `trial_days` of `checkout`",
    "subscription_data.trial_period_days": "use the argument `trial_days` of `checkout`",
    "after_expiration": "a recovered session could be paid beside a newer one",
}
ONLY_FOR_SUBSCRIPTIONS = ("subscription_data", "payment_method_collection")
_OWNED_IN_A_PAYMENT = {
    **{
        path: why.replace("`checkout`", "`buy`")
        for path, why in _OWNED.items()
        if not path.startswith(("payment_intent_data", "subscription_data"))
    },
    **dict.fromkeys((*ONLY_FOR_SUBSCRIPTIONS, "setup_intent_data"), "it is not for one payment"),
    "line_items": "use the arguments `name` and `quantity` of `buy`",
}
_NOT_WITH_MANAGED_PAYMENTS = (
    "invoice_creation",
    *("automatic_tax", "tax_id_collection", "customer_update", "custom_text"),
    *("shipping_address_collection", "shipping_options", "payment_method_configuration"),
)
# The service reads keys of these, so they must be objects even where nothing else checks types.
_OBJECTS = ("metadata", "subscription_data", "managed_payments")


def refused_options(
    options: Mapping[str, Any], *, is_a_payment: bool = False
) -> Iterator[tuple[str, str]]:
    """Yield the dotted name of each parameter that cannot be sent, with the reason."""
    owned = _OWNED_IN_A_PAYMENT if is_a_payment else _OWNED
    for name, value in options.items():
        if name in _OBJECTS and not isinstance(value, Mapping):
            yield name, "should be an object"
        inner = value if isinstance(value, Mapping) else ()
        for path in (name, *(f"{name}.{each}" for each in inner)):
            if path in owned:
                yield path, f"cannot be set; {owned[path]}"
            elif "[" in path or "]" in path:  # it would reach Stripe as another parameter
                yield path[:80], "cannot have brackets in its name; nest objects instead"
    if is_enabled(options, "managed_payments"):
        for name in _NOT_WITH_MANAGED_PAYMENTS:
            if name in options:
                yield name, "Stripe refuses it while `managed_payments` is enabled"
    if "discounts" in options and "allow_promotion_codes" in options:
        yield "discounts", "Stripe refuses it together with `allow_promotion_codes`"


def is_enabled(options: Mapping[str, Any], name: str) -> bool:
    value = options.get(name)
    return isinstance(value, Mapping) and value.get("enabled") is True
