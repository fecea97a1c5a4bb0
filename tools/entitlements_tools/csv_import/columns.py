"""Finds the columns of the organizations and the customers. It raises rather than guess.

The two columns are called roles: "org" and "customer". `chosen` maps a role to the column name that
the user gave for it.
"""

import re
from collections.abc import Mapping, Sequence

from entitlements_tools.errors import ToolError

# Header names, in the form that `normalized` gives.
_ORGANIZATION_IDS = ("organizationid", "organisationid", "orgid")
_ORGANIZATIONS = ("organization", "organisation", "org")  # these may hold names instead of ids
_CUSTOMERS = ("stripecustomerid", "customerid", "stripecustomer", "stripeid", "customer")

_CONTENT_BY_ROLE = {"org": "your organizations' ids", "customer": "Stripe's customer ids"}


class UnclearColumn(ToolError):
    """The user must name the column for `role`, with --org-column or --customer-column."""

    def __init__(self, role: str, reason: str, header: Sequence[str]) -> None:
        columns = ", ".join(name[:40] for name in header[:60] if name)
        super().__init__(
            f"{reason} Its columns are: {columns}. "
            f"Name the one with {_CONTENT_BY_ROLE[role]}, as in --{role}-column NAME."
        )
        self.role = role


def normalized(name: str) -> str:
    """Drop case, spaces, punctuation, and the mark that Stripe's exports put on metadata."""
    return re.sub(r"\(metadata\)|^metadata\b|[\W_]", "", name.lower())


def header_score(cells: Sequence[str], chosen: Mapping[str, str | None]) -> int:
    """Count the roles, organization and customer, for which this line has a column."""
    names = set(map(normalized, cells))
    usual = {"org": (*_ORGANIZATION_IDS, *_ORGANIZATIONS), "customer": (*_CUSTOMERS, "id")}
    return sum(
        bool(names & ({normalized(given)} if (given := chosen.get(role)) else set(usual[role])))
        for role in usual
    )


def choose(
    header: Sequence[str], rows: Sequence[Sequence[str]], chosen: Mapping[str, str | None]
) -> tuple[int, int]:
    """Return the indexes of the organizations' column and of the customers' column."""
    values = [[row[n] for row in rows if len(row) > n and row[n]] for n in range(len(header))]
    given = {role: _column_named(role, name, header) for role, name in chosen.items() if name}
    customer = given["customer"] if "customer" in given else _customer_column(header, values)
    organization = (
        given["org"] if "org" in given else _organization_column(header, values, customer)
    )
    if organization == customer:
        raise UnclearColumn("org", "The two ids need a column each.", header)
    return organization, customer


def _column_named(role: str, name: str, header: Sequence[str]) -> int:
    exact = [n for n, cell in enumerate(header) if cell == name.strip()]
    found = exact or _indexes_of(header, [normalized(name)])
    if len(found) != 1:
        how_many = "more than one column" if found else "no column"
        raise UnclearColumn(role, f"The file has {how_many} named {name!r}.", header)
    return found[0]


def _customer_column(header: Sequence[str], values: list[list[str]]) -> int:
    """Return the index of the customers' column, preferring one that has cus_ values.

    A column named `id`, as in Stripe's export, is a candidate only if it has such values.
    """
    with_stripes_ids = [
        n
        for n in _indexes_of(header, [*_CUSTOMERS, "id"])
        if any(value.startswith("cus_") for value in values[n])
    ]
    found = _distinct_columns(with_stripes_ids or _indexes_of(header, _CUSTOMERS), values)
    if len(found) != 1:
        raise UnclearColumn("customer", "The header does not say where the customers are.", header)
    return found[0]


def _organization_column(header: Sequence[str], values: list[list[str]], customer: int) -> int:
    found = _distinct_columns(_indexes_of(header, _ORGANIZATION_IDS), values)
    if not found and (found := _indexes_of(header, _ORGANIZATIONS)):
        other_ids = set(_indexes_of(header, ["id", "uuid"])) - {customer}
        if other_ids or any(" " in value for value in values[found[0]]):
            raise UnclearColumn("org", f"The column {header[found[0]]!r} may hold names.", header)
    if len(found) != 1:
        raise UnclearColumn("org", "The header does not say where the organizations are.", header)
    return found[0]


def _distinct_columns(indexes: list[int], values: list[list[str]]) -> list[int]:
    """Keep only the first of any columns with equal values, as either gives the same result."""
    return list({tuple(values[n]): n for n in reversed(indexes)}.values())


def _indexes_of(header: Sequence[str], names: Sequence[str]) -> list[int]:
    return [n for n, cell in enumerate(header) if normalized(cell) in names]
