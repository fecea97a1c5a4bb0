"""Proof that a body comes from Stripe, and recently."""

import time
from collections.abc import Callable

from stripe import SignatureVerificationError, WebhookSignature

from entitlements.errors import InvalidPayload, InvalidSignature
from entitlements.secrets import SAMPLE_SIGNING_SECRET

TOLERANCE_SECONDS = 300  # Stripe signs each retry anew
_LONGEST_HEADER = 4096


def verify(raw: bytes, header: str | None, secrets: Callable[[bool], list[str]]) -> str:
    """Return the body as text if one of our secrets signed it, or raise.

    `secrets(True)` fetches the secrets again, in case one was added.
    """
    known = secrets(False)
    if not header:
        raise InvalidSignature("The Stripe-Signature header is missing.")
    signed_at = _signed_at(header)
    try:
        body = raw.decode()
    except UnicodeDecodeError:
        raise InvalidPayload("The body is not UTF-8.") from None

    secret = _signer(body, header, known)
    secret = secret or _signer(body, header, [new for new in secrets(True) if new not in known])
    if secret is None:
        raise InvalidSignature("The signature matches none of this endpoint's signing secrets.")
    now = int(time.time())
    if signed_at < now - TOLERANCE_SECONDS:
        raise InvalidSignature(f"The signature has expired: it is over {TOLERANCE_SECONDS} s old.")
    # The samples in events/ are dated in the future, so that they never expire. No deployed stack
    # accepts their secret.
    if signed_at > now + TOLERANCE_SECONDS and secret != SAMPLE_SIGNING_SECRET:
        raise InvalidSignature("The signature is dated in the future.")
    return body


def _signed_at(header: str) -> int:
    if header.isascii() and len(header) <= _LONGEST_HEADER:
        stamps = [part[2:] for part in header.split(",") if part.startswith("t=")]
        # There must be exactly one, or the time that we check might not be the one that was signed.
        if len(stamps) == 1 and stamps[0].isdigit():
            return int(stamps[0])
    raise InvalidSignature("The Stripe-Signature header is not of the form t=...,v1=...")


def _signer(body: str, header: str, secrets: list[str]) -> str | None:
    for secret in secrets:
        try:
            WebhookSignature.verify_header(body, header, secret)
        except SignatureVerificationError:  # never passed on: it can quote the end of the secret
            continue
        return secret
    return None
