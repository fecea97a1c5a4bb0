"""Lets a loop go on when one of its items fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from entitlements.errors import DatabaseUnavailable, EntitlementsError
from entitlements.runtime import Runtime

Problem = dict[str, Any]


@contextmanager
def noting_failure(runtime: Runtime, problems: list[Problem], **about: str) -> Iterator[None]:
    """Log any error and add it to `problems`. Only the loss of the database stops the loop."""
    try:
        yield
    except Exception as error:
        if isinstance(error, DatabaseUnavailable) and not runtime.db.is_connected:
            raise
        runtime.report(error, **about)
        problems.append({**about, **EntitlementsError.around(error).as_json()})
