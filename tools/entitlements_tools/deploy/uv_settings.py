"""Chooses which of the user's uv settings apply to the stack's build.

Settings for indexes, proxies and certificates apply. Those that restrict versions do not, because
uv.lock fixes the stack's versions.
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
    """Return the environment without uv's variables that restrict versions."""
    return {name: v for name, v in os.environ.items() if not name.startswith(_LIMITING_VARIABLES)}


def copy_to(folder: Path) -> bool:
    """Write the settings that apply to a uv.toml in `folder`. Return whether they name an index.

    uv reads only the nearest project file, so this copy hides the original from the build.
    """
    base, theirs = _nearest_settings()
    kept = _kept_settings(theirs, base)
    if pip := _kept_settings(theirs.get("pip", {}), base):
        kept["pip"] = pip
    # uv also reads the uv.toml in the user's home, so switch off any `exclude-newer` from there.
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
    """Resolve relative paths against `base`, because the copy is written to another folder."""
    if isinstance(value, list):
        return [_with_absolute_paths(each, base) for each in value]
    if isinstance(value, dict) and "url" in value:
        return value | {"url": _with_absolute_paths(value["url"], base)}
    return str(base / value) if isinstance(value, str) and "://" not in value else value


def _nearest_settings() -> tuple[Path, dict[str, Any]]:
    """Return the nearest folder that has uv settings, and those settings."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "uv.toml").is_file():
            return folder, _read(folder / "uv.toml")
        if (found := _read(folder / "pyproject.toml").get("tool", {}).get("uv")) is not None:
            return folder, dict(found)
    return Path.cwd(), {}


def _read(path: Path) -> dict[str, Any]:
    """Parse a TOML file. Like uv, treat a missing or broken one as empty."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError):
        return {}
