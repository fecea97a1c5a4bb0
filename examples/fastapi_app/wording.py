"""What customers read. The library's own messages are for developers, and go only to the log."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from entitlements.client import UNLIMITED, CatalogAnswer, ChangeRefused, Decision, EntitlementsError


class Button(NamedTuple):
    label: str
    url: str
    posts: bool = False


class Message(NamedTuple):
    text: str
    button: Button | None = None


PLANS = Button("See the plans", "/")
BILLING = Button("Go to billing", "/billing")
PEOPLE = Button("Manage people", "/people")
CONTACT = Button("Contact us", "mailto:billing@example.com")
PAY = Button("Pay the invoice", "/billing/pay", posts=True)
ADD_CARD = Button("Add a card", "/billing/portal", posts=True)
RESUME = Button("Resume subscription", "/billing/resume", posts=True)
BUY_SEARCHES = Button("Buy 50 more searches", "/billing/pack", posts=True)

NO_SUCH_PAGE = Message("There is no such page, or its link is incomplete.", BILLING)
OUT_OF_DATE = Message("Your subscription has changed since that page was opened.", BILLING)
TOO_LATE_TO_UNDO = Message("That change has applied already, so it cannot be undone.", BILLING)
TOO_MANY_PEOPLE = "You have more people than seats, so nobody else can join."
PAYMENT_NEEDED = Message(
    "Your card was declined, or your bank wants you to confirm. "
    "The change applies if you pay its invoice within 23 hours.",
    PAY,
)
WAITING_CHANGE_DISCARDED = PAYMENT_NEEDED._replace(
    text=f"{PAYMENT_NEEDED.text} The change that you had planned is discarded either way."
)

_REASONS = {
    "no_change": Message("You already have this.", BILLING),
    "no_subscription": Message("You have no subscription. Please choose a plan.", PLANS),
    "busy": Message("We are updating your subscription. Please try again in a few minutes."),
    "over_limit": Message(
        "This, with any planned change, would leave too few seats. Please remove someone first.",
        PEOPLE,
    ),
    "quota_spent": Message("You have used more this month than that includes.", BILLING),
    "remove_separately": Message("Please remove the add-on first.", BILLING),
    "set_to_cancel": Message("Your subscription is set to end. Resume it to make changes.", RESUME),
    "payment_failed": Message("To make changes, please pay your open invoice first.", PAY),
    "payment_pending": Message("We are still waiting for one of your payments.", PAY),
    "no_payment_method": Message("To make changes, please add a card.", ADD_CARD),
    "paused": Message("Your subscription is paused. Please add a card.", ADD_CARD),
    "unsupported_payment_method": Message(
        "Your payment method cannot pay for this change. Please add a card.", ADD_CARD
    ),
    "scheduled": Message("A change is planned already. We will gladly alter it for you.", CONTACT),
}
_ERRORS = {
    "not_entitled": Message("Your plan does not include this.", PLANS),
    "limit_reached": Message("All your seats are taken.", Button("Get more seats", "/billing")),
    "invalid_request": Message("We cannot offer that here, but we will gladly help.", CONTACT),
}


def for_reason(reason: str) -> Message:
    default = Message("Your subscription cannot be changed here, but we will gladly help.", CONTACT)
    return _REASONS.get(reason, default)


def for_error(error: EntitlementsError, url: str, method: str) -> Message:
    """Return the message for a request that failed. In an outage, its button repeats it."""
    if isinstance(error, ChangeRefused):
        return for_reason(error.reason)
    text, posts = (
        "Something went wrong on our side. Please try again in a moment.",
        method == "POST",
    )
    if posts:
        text += " Nothing is charged or counted twice."
    default = Message(text, Button("Try again", url, posts))
    return _ERRORS.get(error.code, default)


# The decimals of amounts as Stripe gives them. Any other currency has two, even ISK and UGX.
_NO_DECIMALS = "bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf"
_THREE_DECIMALS = "bhd jod kwd omr tnd"
_DECIMALS = dict.fromkeys(_NO_DECIMALS.split(), 0) | dict.fromkeys(_THREE_DECIMALS.split(), 3)
_SYMBOLS = {"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥"}


def money(amount: int, currency: str) -> str:
    decimals = _DECIMALS.get(currency, 2)
    symbol = _SYMBOLS.get(currency, f"{currency.upper()} ")
    return f"{symbol}{Decimal(amount).scaleb(-decimals):,.{decimals}f}"


def day(time: datetime) -> str:
    return f"{time:%B} {time.day}, {time.year}"


_UNITS = {"seats": ("seat", "seats"), "searches": ("search a month", "searches a month")}


def allowance(name: str, limit: int) -> str:
    one, many = _UNITS.get(name, (name, name))
    return f"Unlimited {name}" if limit == UNLIMITED else f"{limit:,} {one if limit == 1 else many}"


def feature(name: str) -> str:
    return name.replace("_", " ").capitalize()


def title_of(name: str | None, catalog: CatalogAnswer) -> str:
    titles = {each.name: each.title or each.name for each in catalog.plans + catalog.addons}
    return titles.get(name or "", "Other item")


def no_searches(refused: Decision, pack_price: str) -> Message:
    refill = f" They refill on {day(refused.resets_at)}." if refused.resets_at else ""
    extra = f"Another 50 cost {pack_price}, once, and never expire."
    return Message(f"You have used all of this month's searches.{refill} {extra}", BUY_SEARCHES)


def searched(spent: Decision) -> Message:
    if spent.used == spent.limit:
        count = f"This month's searches are now used up. Extra ones left: {spent.credits}."
    else:
        count = f"That was search {spent.used} of this month."
    return Message(f"Here are your results. {count}")
