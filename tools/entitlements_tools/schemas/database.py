"""The current database schema as one SQL file, read from a fully migrated database.

pg_dump would scatter a table's keys, indexes and comments over the file. A test checks that this
file creates the same schema as the migrations.
"""

import re
import textwrap
from collections.abc import Callable

from entitlements.storage.connection import Row
from entitlements.storage.migrations import SCHEMA
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

_HEADER = """\
-- The database as it is after the last migration. `make schemas` writes this file, for reading.
-- To change the schema, add a migration to schema/. The roles' rights are in storage/roles.sql."""


def database_schema(rows: Callable[[str], list[Row]]) -> str:
    """Return the SQL file. `rows` runs a query on a database migrated in its public schema."""
    rows("SET TIME ZONE 'UTC'")  # so that timestamp defaults print alike on every machine
    migrations = "".join(each.read_text("utf-8") for each in sorted(SCHEMA.glob("*.sql")))
    parts = [
        _HEADER,
        *(f"CREATE SEQUENCE {each['name']};" for each in rows(SQL["sequences"])),
        *map(_table, rows(SQL["tables"])),
        *(_view_or_function(each, migrations) for each in rows(SQL["views_and_functions"])),
        *(f"{each['definition']};" for each in rows(SQL["triggers"])),
    ]
    return "\n\n".join(parts) + "\n"


def _table(table: Row) -> str:
    width = max(len(each["name"]) for each in table["columns"])
    columns = [
        f"{_comment(each['comment'])}{each['name']:{width}} {each['definition']}"
        for each in table["columns"]
    ]
    body = textwrap.indent(",\n".join(columns + table["constraints"]), "    ")
    indexes = "".join(f"\n{each};" for each in table["indexes"])
    return f"{_comment(table['comment'])}CREATE TABLE {table['name']} (\n{body}\n);{indexes}"


def _view_or_function(found: Row, migrations: str) -> str:
    comment = _comment(found["comment"]) or _comment_above(found["name"], migrations)
    return f"{comment}{found['definition']};"


def _comment(text: str | None) -> str:
    return "".join(f"-- {line}\n" for line in textwrap.wrap(text or "", 93))


def _comment_above(name: str, migrations: str) -> str:
    """Return the comments above an object's definitions in the migrations. Postgres drops them."""
    pattern = rf"((?:^--.*\n)+)CREATE (?:OR REPLACE )?(?:FUNCTION|VIEW) {name}\b"
    return "".join(dict.fromkeys(re.findall(pattern, migrations, re.MULTILINE)))
