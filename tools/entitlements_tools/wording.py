"""Values and audit rows in words, for the command and the inspector."""

from typing import Any


def changes(audit_row: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """Each field that differs, with its value before and after."""
    payload = audit_row["payload"]
    if grant := payload.get("grant"):
        terms = f"{grant['plan']} until {grant['expires_at'] or 'revoked'} ({grant['reason']})"
        return [("grant", None, terms) if grant["running"] else ("grant", terms, None)]
    before, after = payload["before"], payload["after"]
    names = sorted(after, key=lambda n: (n not in ("plan", "status"), n))
    return [(name, before[name], after[name]) for name in names if before[name] != after[name]]


def words(value: Any) -> str:
    match value:
        case None | []:
            return "none"
        case bool():
            return str(value).lower()
        case list():
            return ", ".join(map(words, value))
        case dict():
            return ", ".join(f"{key}={words(each)}" for key, each in value.items()) or "none"
    return str(value)
