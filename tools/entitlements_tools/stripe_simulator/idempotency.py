"""Idempotency keys, as Stripe treats them."""

import threading
from dataclasses import dataclass

from flask import Response, request

from entitlements_tools.stripe_simulator.protocol import Refusal


@dataclass
class _Use:
    request: object
    answer: tuple[bytes, int] | None = None  # None while the first request is being served


class IdempotencyKeys:
    def __init__(self) -> None:
        self._uses: dict[str, _Use] = {}
        self._lock = threading.Lock()

    def begin(self, key: str) -> Response | None:
        """Return the response stored for this key, or None if the key is new.

        Raise Refusal if the key was used with other parameters, or its first request is still
        running.
        """
        new = _Use((request.path, sorted(request.form.items(multi=True))))
        with self._lock:
            use = self._uses.setdefault(key, new)
        if use is new:
            return None
        if use.request != new.request:
            raise Refusal(400, "The key was used with other parameters.", "idempotency_error")
        if use.answer is None:
            raise Refusal(409, "Another request has this key.", "idempotency_key_in_use")
        return Response(*use.answer, {"Idempotent-Replayed": "true"}, "application/json")

    def finish(self, key: str, response: Response) -> None:
        self._uses[key].answer = response.get_data(), response.status_code

    def forget(self, key: str) -> None:
        del self._uses[key]
