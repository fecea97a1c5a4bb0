"""Which of a team's own uv settings apply to our build.

Its index, proxy and certificates do. What limits versions does not, because ours are locked.
"""

import os
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

_INDEXES = ("index", "index-url", "extra-index-url", "find-links", "no-index")
_KEPT = (
    *(*_INDEXES, "index-strategy", "keyring-provider", "offline", "cache-dir"),
    *("native-tls", "system-certs", "allow-insecure-host", "http-proxy", "https-proxy", "no-proxy"),
    *("python-install-mirror", "python-downloads"),
)
_LIMITING_VARIABLES = ("UV_EXCLUDE", "UV_CONSTRAINT", "UV_OVERRIDE", "UV_BUILD_CONSTRAINT")


def environment() -> dict[str, str]:
    return {name: v for name, v in os.environ.items() if not name.startswith(_LIMITING_VARIABLES)}


def copy_to(folder: Path) -> bool:
    """uv reads only the nearest file, so this one hides the team's. True if it names an index."""
    base, theirs = _nearest_settings()
    kept = _kept_settings(theirs, base)
    if pip := _kept_settings(theirs.get("pip", {}), base):
        kept["pip"] = pip
    # The user's own file applies beneath this one.
    text = tomli_w.dumps({"exclude-newer": False} | kept)
    (folder / "uv.toml").write_text(text, encoding="utf-8")
    return any(name in kept for name in _INDEXES)


def _kept_settings(settings: dict[str, Any], base: Path) -> dict[str, Any]:
    return {
        name: _with_absolute_paths(value, base) if name in (*_INDEXES, "cache-dir") else value
        for name, value in settings.items()
        if name in _KEPT
    }


def _with_absolute_paths(value: Any, base: Path) -> Any:
    """A relative path starts at the file that has it, and the copy is somewhere else."""
    if isinstance(value, list):
        return [_with_absolute_paths(each, base) for each in value]
    if isinstance(value, dict) and "url" in value:
        return value | {"url": _with_absolute_paths(value["url"], base)}
    return str(base / value) if isinstance(value, str) and "://" not in value else value


def _nearest_settings() -> tuple[Path, dict[str, Any]]:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "uv.toml").is_file():
            return folder, _read(folder / "uv.toml")
        if (found := _read(folder / "pyproject.toml").get("tool", {}).get("uv")) is not None:
            return folder, dict(found)
    return Path.cwd(), {}


def _read(path: Path) -> dict[str, Any]:
    """Like uv, this passes over a file that is missing or broken."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError):
        return {}
