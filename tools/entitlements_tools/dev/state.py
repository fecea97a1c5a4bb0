"""Where `entitlements dev` keeps its data, and how the other commands find it."""

from contextlib import suppress
from pathlib import Path

STATE_FOLDER = Path(".entitlements")
PORT_FILE = STATE_FOLDER / "port"
DEFAULT_PORT = 4242


def dev_url(port: int | None) -> str:
    """On `port`, else on the port of a stack started in this folder, else on the default."""
    with suppress(OSError, ValueError):
        port = port or int(PORT_FILE.read_text())
    return f"http://127.0.0.1:{port or DEFAULT_PORT}"
