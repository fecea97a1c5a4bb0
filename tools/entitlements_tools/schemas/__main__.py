"""Writes the files of `make schemas` into the docs folder, which is given as the argument."""

import sys
from pathlib import Path

from entitlements_tools.local_stack.stack import throwaway_stack
from entitlements_tools.schemas.database import database_schema
from entitlements_tools.schemas.json_schemas import schema_files

with throwaway_stack() as stack:
    files = schema_files() | {"schemas/database.sql": database_schema(stack.query)}
for name, text in files.items():
    Path(sys.argv[1], name).write_text(text, "utf-8")
