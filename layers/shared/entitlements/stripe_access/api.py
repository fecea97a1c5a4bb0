"""The few things that we ask of Stripe's API, answered in our own shapes."""

import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import quote

import requests
import stripe

from entitlements.core.model import Model, Shape, validated
from entitlements.core.shapes import CheckoutSession, Items, Subscription
from entitlements.errors import StripeError, StripeNotFound, StripeRefusedKey, StripeUnavailable

PAGE_SIZE = 100  # Stripe's largest
# Checkout holds the buyer for up to 10 s while we answer; a page of 100 can take Stripe longer.
CONNECT_SECONDS, READ_SECONDS, PATIENT_READ_SECONDS = 2, 4, 15
SECONDS_BETWEEN_CALLS = 1 / 20  # Stripe allows 25 a second, and the application needs some too
RETRY_AFTER_SECONDS = (0.5, 1.0, 2.0)
_CUSTOMERS_CODES = (
    "amount_too_",
    "coupon_expired",
    "email_invalid",
    "promotion_code_",
    "tax_id_invalid",
    "customer_tax_location_invalid",
)
# Keys, the ids of sessions, which open their pages, email addresses, and a URL's query.
_PRIVATE = re.compile(r"\b(?:[rsp]k|whsec|cs|bps)_[\w*]+|[^\s@]{1,256}@\S+|\?\S+=\S*")


class Fetched(NamedTuple):
    subscription: Subscription
    at: int | None  # by Stripe's clock, no later than when Stripe read it


class Page(NamedTuple):
    subscriptions: list[Subscription]
    unreadable: dict[str, StripeError]  # by id; one odd subscription must not block the rest
    at: int | None
    next_after: str | None  # None on the last page


class Response(NamedTuple):
    data: Any
    at: int | None  # by Stripe's clock, no later than when we asked
    answered_at: int | None


class _List(Model):
    data: list[dict[str, Any]]
    has_more: bool

    @property
    def next_after(self) -> str | None:
        return self.data[-1]["id"] if self.has_more and self.data else None


class StripeApi:
    def __init__(self, api_key: Callable[[bool], str], base: str | None, *, patient: bool) -> None:
        """With `patient`, calls are paced, retried and given more time.

        The webhook is not patient, because Stripe retries the event itself.
        """
        stripe.enable_telemetry = False
        self._api_key = api_key
        self._base = base or stripe.DEFAULT_API_BASE
        self._patient = patient
        self._next_call_at = 0.0
        read_seconds = PATIENT_READ_SECONDS if patient else READ_SECONDS
        self._http = stripe.RequestsClient(timeout=(CONNECT_SECONDS, read_seconds))

    def subscription(self, subscription_id: str) -> Fetched:
        answer = self.retrieve("subscriptions", subscription_id)
        return Fetched(self.with_all_items(as_subscription(answer.data)), answer.at)

    def subscription_for_event(self, subscription_id: str) -> tuple[Subscription, int]:
        """Fetch the subscription, with the time of Stripe's answer.

        No later change can be in it.
        """
        answer = self.retrieve("subscriptions", subscription_id)
        subscription = self.with_all_items(as_subscription(answer.data))
        return subscription, answer.answered_at or int(time.time())

    def changes_of(self, event_id: str) -> Any:
        """Fetch a thin event's `before` and `after`, which Stripe gives only "when available"."""
        return self.get(f"/v2/core/events/{quote(event_id, safe='')}").data.get("changes")

    def session(self, session_id: str) -> CheckoutSession:
        return _shaped(CheckoutSession, self.retrieve("checkout/sessions", session_id).data)

    def has_product(self, product_id: str) -> bool:
        try:
            self.retrieve("products", product_id)
        except StripeNotFound:
            return False
        return True

    def products(self) -> dict[str, dict[str, Any]]:
        """Fetch all products by their ids, archived ones too."""
        return {each["id"]: each for each in self.every("/v1/products")}

    def recurring_prices(self) -> list[dict[str, Any]]:
        return self.prices("recurring")

    def prices(self, type: str) -> list[dict[str, Any]]:
        """Fetch all prices of this type, archived ones too, because customers stay on them."""
        return [
            price
            for active in (True, False)
            for price in self.every("/v1/prices", active=active, type=type)
        ]

    def subscriptions(self, customer_id: str | None, after: str | None) -> Page:
        """Fetch one page of subscriptions, newest first, ended ones included."""
        answer = self.get(
            "/v1/subscriptions",
            status="all",
            limit=PAGE_SIZE,
            customer=customer_id,
            starting_after=after,
        )
        listed = _shaped(_List, answer.data)
        page = Page([], {}, answer.at, listed.next_after)
        for each in listed.data:
            try:
                page.subscriptions.append(self.with_all_items(as_subscription(each)))
            except StripeError as error:
                page.unreadable[each["id"]] = error
        return page

    def with_all_items(self, subscription: Subscription) -> Subscription:
        if not subscription.items.has_more or subscription.has_ended:
            return subscription
        items = list(self.every("/v1/subscription_items", subscription=subscription.id))
        return subscription.model_copy(update={"items": _shaped(Items, {"data": items})})

    def every(self, path: str, **params: Any) -> Iterator[dict[str, Any]]:
        """Yield each object of a list, page after page."""
        after = None
        while True:
            answer = self.get(path, limit=PAGE_SIZE, starting_after=after, **params)
            listed = _shaped(_List, answer.data)
            yield from listed.data
            if (after := listed.next_after) is None:
                return

    def first(self, path: str, **params: Any) -> list[dict[str, Any]]:
        """Fetch the first page of a list."""
        data: list[dict[str, Any]] = self.get(path, limit=PAGE_SIZE, **params).data["data"]
        return data

    def retrieve(self, kind: str, id: str, **params: Any) -> Response:
        return self.get(f"/v1/{kind}/{quote(id, safe='')}", **params)

    def get(self, path: str, **params: Any) -> Response:
        for pause in RETRY_AFTER_SECONDS if self._patient else ():
            try:
                return self.send("get", path, params)
            except StripeUnavailable:
                time.sleep(pause)
        return self.send("get", path, params)

    def send(self, method: str, path: str, params: Mapping[str, Any]) -> Response:
        """Send one request. It is repeated only with a rotated key, or after a reset connection."""
        key = self._api_key(False)
        try:
            try:
                return self._request(key, method, path, params)
            except stripe.AuthenticationError:
                rotated = self._api_key(True)
                if rotated == key:
                    raise
                return self._request(rotated, method, path, params)
        except stripe.StripeError as error:  # its words can quote part of the key
            failure = _translated(error, "read" if method == "get" else "write", _redacted(path))
            failure.status = error.http_status
            failure.is_a_refusal = _is_a_customer_error(error)
            raise failure from None

    def _request(self, key: str, method: str, path: str, params: Mapping[str, Any]) -> Response:
        if self._patient:
            time.sleep(max(0.0, self._next_call_at - time.monotonic()))
        started = time.monotonic()
        self._next_call_at = started + SECONDS_BETWEEN_CALLS
        client = stripe.StripeClient(
            key, base_addresses={"api": self._base}, http_client=self._http, max_network_retries=0
        )
        # Use a raw request. Building the SDK's objects, only to convert them back, costs more.
        try:
            response = client.raw_request(method, path, **params)
        except stripe.APIConnectionError as error:
            if not _was_reset(error):
                raise
            response = client.raw_request(method, path, **params)
        answered_at = _time_of(response.headers.get("Date"))
        # Stripe dates its answer after reading the state, so go back to when we asked.
        asked_at = answered_at and answered_at - math.ceil(time.monotonic() - started)
        return Response(response.data, asked_at, answered_at)


def as_subscription(document: Any) -> Subscription:
    return _shaped(Subscription, document)


def _was_reset(error: stripe.APIConnectionError) -> bool:
    """Whether the connection was reset, as a NAT gateway does to an idle one.

    A new one will work.
    """
    cause = error.__cause__
    return isinstance(cause, requests.ConnectionError) and not isinstance(cause, requests.Timeout)


def _time_of(date: str | None) -> int | None:
    try:
        return int(parsedate_to_datetime(date or "").timestamp())
    except ValueError:
        return None


def _shaped(shape: type[Shape], document: Any) -> Shape:
    return validated(shape, document, StripeError, "Stripe's answer is malformed. ")


def _translated(error: stripe.StripeError, verb: str, path: str) -> StripeError:
    status = error.http_status
    if (error.headers or {}).get("Stripe-Should-Retry") != "true":
        match status:
            case 401:
                return StripeRefusedKey("Stripe refused the API key (401). Store a valid one.")
            case 403:
                return StripeRefusedKey(
                    f"The API key may not {verb} {path} (403). Give it that permission."
                )
            case 404:
                return StripeNotFound(
                    f"Stripe has no {path} (404). Is the key of this account and mode?"
                )
            case 400 if (error.code, getattr(error, "param", None)) == (
                "resource_missing",
                "customer",
            ):
                return StripeError(
                    "Stripe does not know the organization's customer (400). Is the key of this "
                    "account and mode? If so, link another customer, or let `checkout` make one."
                )
            case int() if 400 <= status < 500 and not _is_busy(error):
                refusal = StripeError(
                    f"Stripe refused the request for {path} ({_details(error)}). "
                    "Its explanation is the `cause` in the function's log."
                )
                refusal.explanation = _redacted(error.user_message or "")[:1000]
                return refusal
    failure = StripeUnavailable(
        f"Stripe did not serve {path} ({status or 'no answer'}). Try again."
    )
    failure.is_general = status is None or _is_busy(error)
    return failure


def _redacted(text: str) -> str:
    return _PRIVATE.sub("...", text)


def _is_a_customer_error(error: stripe.StripeError) -> bool:
    """Whether Stripe refused what a customer typed or chose, which is no fault of ours."""
    code, parameter = error.code or "", getattr(error, "param", None) or ""
    return (
        isinstance(error, stripe.CardError)
        or code.startswith(_CUSTOMERS_CODES)
        or "promotion_code" in parameter
    )


def _is_busy(error: stripe.StripeError) -> bool:
    code = getattr(error.error, "code", None)
    return error.http_status in (409, 429) or code == "idempotency_key_in_use"


def _details(error: stripe.StripeError) -> str:
    """List the status, Stripe's code, the parameter, and the id in Stripe's request logs."""
    details = (error.http_status, error.code, getattr(error, "param", None), error.request_id)
    return ", ".join(str(d) for d in details if d and re.fullmatch(r"[\w\[\]]{1,80}", str(d)))
