"""Loads named queries: each starts at a `-- name: ...` line."""

import re
from pathlib import Path


def queries_beside(module_file: str) -> dict[str, str]:
    text = Path(module_file).with_suffix(".sql").read_text(encoding="utf-8")
    _, *parts = re.split(r"^-- name: (\w+)$", text, flags=re.MULTILINE)
    return {
        name: re.sub(r"^\s*--.*\n", "", query, flags=re.MULTILINE).strip()
        for name, query in zip(parts[::2], parts[1::2], strict=True)
    }
