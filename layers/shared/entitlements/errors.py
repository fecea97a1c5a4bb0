"""Every failure that the service names.

A message is safe to log. `as_json()` is also safe to show to an application's users.
"""

from collections.abc import Sequence
from typing import Self


class EntitlementsError(Exception):
    code = "internal_error"
    http_status = 503  # what a web application would answer; 503 means that there is no answer
    is_transient = False  # whether trying again may be enough
    is_a_refusal = False  # whether the service worked, and refused what was asked
    public_message: str | None = None  # replaces a message that can name accounts, roles or hosts
    organization_id: str | None = None  # for the log, where the message does not name it
    customer_id: str | None = None  # for the list of failed events, where the event names none
    client_reference_id: str | None = None  # of a checkout, for the same list

    def as_json(self) -> dict[str, str]:
        return {"error": self.code, "message": self.public_message or str(self)}

    @staticmethod
    def around(error: Exception) -> "EntitlementsError":
        """Return the error if it is ours.

        Otherwise return one without its message, which may be private.
        """
        if isinstance(error, EntitlementsError):
            return error
        return EntitlementsError(f"Unexpected {type(error).__name__}. The log says where.")


class InvalidRequest(EntitlementsError):
    code = "invalid_request"
    is_a_refusal = True
    http_status = 400


class EntitlementNotFound(EntitlementsError):
    code = "entitlement_not_found"
    is_a_refusal = True
    http_status = 404

    @classmethod
    def of(cls, organization_id: str) -> "EntitlementNotFound":
        return cls(f"Organization {organization_id!r} has no entitlement row. Register it first.")


class UnknownFeature(EntitlementsError):
    """No plan or add-on has the feature that a gate asks for."""

    code = "unknown_feature"
    http_status = 500


class NotEntitled(EntitlementsError):
    """The organization lacks a feature. `plans` and `addons` name those that have it."""

    code = "not_entitled"
    http_status = 402

    def __init__(self, message: str, plans: Sequence[str] = (), addons: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.plans, self.addons = list(plans), list(addons)


class LimitReached(EntitlementsError):
    """Raised by the client's `claiming`, which cannot return a refusal."""

    code = "limit_reached"
    http_status = 402

    def __init__(self, message: str, used: int = 0, limit: int = 0) -> None:
        super().__init__(message)
        self.used, self.limit = used, limit


class CustomerConflict(EntitlementsError):
    code = "customer_conflict"
    is_a_refusal = True
    http_status = 409


class ChangeRefused(EntitlementsError):
    """A change was refused, and nothing was charged.

    The message starts with the reason, because Lambda's Invoke API passes on only the message.
    """

    code = "change_refused"
    is_a_refusal = True
    http_status = 409

    @property
    def reason(self) -> str:
        return str(self).partition(":")[0]

    def as_json(self) -> dict[str, str]:
        return super().as_json() | {"reason": self.reason}


class NoSuchRoute(EntitlementsError):
    code = "no_such_route"


class InvalidSignature(EntitlementsError):
    code = "invalid_signature"


class InvalidPayload(EntitlementsError):
    code = "invalid_payload"


class PayloadTooLarge(EntitlementsError):
    code = "payload_too_large"


class UnknownCustomer(EntitlementsError):
    code = "unknown_customer"

    @classmethod
    def of(cls, customer_id: str) -> "UnknownCustomer":
        return cls(
            f"No organization owns customer {customer_id}. Register it; if the customer is "
            "another product's, set UNKNOWN_CUSTOMERS=ignore."
        )


class ProjectionError(EntitlementsError):
    """A subscription that cannot be turned into an entitlement."""


class UnknownPlan(ProjectionError):
    code = "unknown_plan"


class TruncatedItems(UnknownPlan):
    """The plan may be among the items that Stripe left out of the event."""


class UnknownStatus(ProjectionError):
    code = "unknown_status"


class EndedHere(EntitlementsError):
    """We were told that a subscription ended, and Stripe lists it as running."""

    code = "ended_here"


class ConfigurationError(EntitlementsError):
    code = "configuration_error"

    def with_details(self, details: str) -> Self:
        """Add details that go into the log, but not into `as_json()`."""
        self.public_message = f"{self} The log has the details."
        self.args = (f"{self} {details}",)
        return self


class SecretsUnavailable(ConfigurationError):
    """Secrets Manager did not answer, or does not yet honour a new permission."""

    is_transient = True


class Unauthorized(ConfigurationError):
    """The HTTP API got no valid key."""

    code = "unauthorized"


class Forbidden(ConfigurationError):
    """The API key lacks a scope."""

    code = "forbidden"


class MigrationError(EntitlementsError):
    code = "migration_error"


class DatabaseError(EntitlementsError):
    code = "database_error"


class DatabaseUnavailable(DatabaseError):
    code = "database_unavailable"
    is_transient = True


class StripeError(EntitlementsError):
    """Stripe answered, and asking again will not change the answer."""

    code = "stripe_error"
    status: int | None = None  # of Stripe's HTTP answer, where the function has one
    explanation: str | None = None  # Stripe's own words, for the log alone


class StripeRefusedKey(StripeError):
    """The API key is invalid or lacks a permission."""


class StripeNotFound(StripeError):
    """Stripe has no such object in the key's account and mode."""


class StripeUnavailable(StripeError):
    code = "stripe_unavailable"
    is_general = True  # False for a 5xx, which may concern only the object that was asked for


class ServiceUnavailable(EntitlementsError):
    """The client could not reach the function, or it failed. This says nothing about access."""

    code = "service_unavailable"
    public_message = "The entitlements service is not available. Try again later."


class AnswerTooLarge(ServiceUnavailable):
    """The answer was over Lambda's limit of 6 MB. A smaller batch will fit."""

    code = "answer_too_large"
    public_message = "The answer is over 6 MB. Ask for fewer organizations."
