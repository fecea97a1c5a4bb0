"""Payment methods. As with Stripe's test cards, the id says how one behaves."""

from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json

CARD, DECLINED_CARD = "pm_card_visa", "pm_card_chargeCustomerFail"
CARD_WITH_3D_SECURE, BANK_DEBIT = "pm_card_authenticationRequired", "pm_usBankAccount_success"
KLARNA = "pm_klarna"
CHOICES = {
    CARD: "a card that works",
    DECLINED_CARD: "a card that is declined",
    CARD_WITH_3D_SECURE: "a card that needs 3-D Secure",
    BANK_DEBIT: "a bank debit",
    KLARNA: "Klarna",
}


def type_of(id: str) -> str:
    if id.endswith("_klarna"):
        return "klarna"
    return "us_bank_account" if "usBankAccount" in id else "card"


def pays_unattended(id: str | None) -> bool:
    """Return whether charging this method succeeds while the customer is away."""
    return id is not None and not id.endswith(("CustomerFail", "authenticationRequired"))


def method_to_charge(stripe: SimulatedStripe, subscription: Json) -> str | None:
    """Return the subscription's default payment method, or else the customer's."""
    settings = stripe.customers[subscription["customer"]]["invoice_settings"]
    id: str | None = subscription.get("default_payment_method")
    return id or settings["default_payment_method"]
