"""What an audit row changed."""

from typing import Any


def changes(audit_row: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """Each field that differs, with its value before and after."""
    payload = audit_row["payload"]
    before, after = payload.get("before") or {}, payload.get("after") or {}
    names = sorted(before.keys() | after.keys(), key=lambda n: (n not in ("plan", "status"), n))
    return [(n, before.get(n), after.get(n)) for n in names if before.get(n) != after.get(n)]
