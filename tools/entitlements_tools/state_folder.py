"""The folder .entitlements/, where `dev` and `deploy` keep their data.

Its locks stop two runs from sharing that data, and its port file leads other commands to `dev`.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from entitlements_tools.errors import ToolError

STATE_FOLDER = Path(".entitlements")
PORT_FILE = STATE_FOLDER / "port"
DEFAULT_PORT = 4242


def url_from_environment() -> str | None:
    return os.getenv("ENTITLEMENTS_URL", "").strip().rstrip("/") or None


def dev_url(port: int | None) -> str:
    """Return the local stack's URL.

    The first of these that is set decides: `port`, ENTITLEMENTS_URL, the port of a `dev` that was
    started in this folder, and the default port.
    """
    if not port and (url := url_from_environment()):
        return url
    with suppress(OSError, ValueError):
        port = port or int(PORT_FILE.read_text())
    return f"http://127.0.0.1:{port or DEFAULT_PORT}"


@contextmanager
def state_lock(name: str, *, to: str, if_held: str) -> Iterator[None]:
    """Create the state folder with its own .gitignore, and hold the lock file `name` in it.

    Raise a ToolError with the message `if_held` if another process has the lock. If the folder
    cannot be written, `to` completes the message, as in "Cannot build in .entitlements".
    """
    try:
        STATE_FOLDER.mkdir(exist_ok=True)
        (STATE_FOLDER / ".gitignore").write_text("*\n")
        held = FileLock(STATE_FOLDER / name).acquire(timeout=0)
    except Timeout:
        raise ToolError(if_held) from None
    except OSError as error:
        raise ToolError(f"Cannot {to} in {STATE_FOLDER}: {error.strerror}.") from None
    with held:
        yield
