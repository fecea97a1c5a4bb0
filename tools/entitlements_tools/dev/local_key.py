"""The API key that `entitlements dev` prints."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import get_args

from entitlements.core.requests import Scope
from entitlements.errors import EntitlementsError
from entitlements_tools.dev.state import STATE_FOLDER
from entitlements_tools.local.stack import Stack

KEY_FILE = STATE_FOLDER / "api-key"
NAME = "local"


@contextmanager
def local_key(stack: Stack) -> Iterator[str]:
    """It lasts as long as the embedded database. In any other, it is revoked when we stop."""
    if stack.database_is_embedded:
        exists = any(each["name"] == NAME for each in stack.admin("keys")["keys"])
        if not (exists and KEY_FILE.exists()):
            if exists:
                stack.admin("revoke_key", name=NAME)
            KEY_FILE.touch(0o600)
            KEY_FILE.write_text(_create(stack, NAME))
        yield KEY_FILE.read_text()
        return
    name = f"{NAME}-{secrets.token_hex(4)}"
    try:
        yield _create(stack, name)
    finally:
        with suppress(EntitlementsError):  # the function has logged it
            stack.admin("revoke_key", name=name)


def _create(stack: Stack, name: str) -> str:
    return str(stack.admin("create_key", name=name, scopes=list(get_args(Scope)))["key"])
