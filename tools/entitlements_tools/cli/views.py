"""The service's answers as tables."""

from typing import Any

from rich.table import Table

from entitlements_tools.cli.output import console, escaped, say, show_table
from entitlements_tools.wording import (
    changes,
    credit_note,
    credit_terms,
    purchase_note,
    purchase_terms,
    terms,
    usage_note,
    words,
)

Json = dict[str, Any]


def show_fields(row: Json) -> None:
    table = Table.grid(padding=(0, 1))
    for name, value in row.items():
        table.add_row(" ", escaped(name, "dim"), escaped(value))
    console.print(table)


def show_audit(audit: list[Json]) -> None:
    if audit:
        say("")
        say("Audit, newest first", "bold")
    for row in audit:
        why = (row["payload"].get("cause"), row["event_id"], row["actor_user_id"])
        say(f"{row['created_at'][:19]}Z  {row['action']}  ({' '.join(filter(None, why))})")
        for name, old, new in changes(row):
            say(f"    {name}: {words(old)} -> {words(new)}", "dim")


def show_records(title: str, records: list[Json], *columns: str) -> None:
    show_table(title, columns, ([record.get(name) for name in columns] for record in records))


def show_failures(failures: list[Json]) -> None:
    columns = ("event_id", "organization_id", "first_failed_at", "attempts", "error", "message")
    hint = ["client_reference_id"] if any(e.get("client_reference_id") for e in failures) else []
    show_records("Failed events", failures, *columns, *hint)


def show_sources(sources: Json) -> None:
    if lines := [line for each in sources.values() for line in each.values()]:
        say("")
        say("Where it comes from", "bold")
        say("\n".join(lines))


def show_adjustments(adjustments: list[Json]) -> None:
    rows = ((terms(each), each["running"], each["actor"]) for each in adjustments)
    show_table("Grants, overrides and holds", ("what", "running", "actor"), rows)


def show_purchases(purchases: list[Json], credits: list[Json]) -> None:
    rows = (
        (e["paid_at"], purchase_terms(e), e["payment_intent"], purchase_note(e)) for e in purchases
    )
    show_table("One-time purchases", ("paid_at", "what", "payment", ""), rows)
    rows = ((e["id"], credit_terms(e), e["spent"], credit_note(e)) for e in credits)
    show_table("Credits", ("id", "what", "spent", ""), rows)


def show_usage(title: str, reports: dict[str, Json]) -> None:
    rows = (
        (organization_id, name, each["used"], each["limit"], usage_note(each))
        for organization_id, report in reports.items()
        for name, each in report.items()
    )
    show_table(title, ("organization", "name", "used", "limit", ""), rows)
