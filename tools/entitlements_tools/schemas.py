"""Writes the JSON Schemas in docs/schemas from the models: `make schemas`."""

import json
import sys
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter

from entitlements.core import answers, requests
from entitlements.core.admin_requests import AdminRequest

_SCHEMAS: dict[str, tuple[Any, Literal["validation", "serialization"]]] = {
    "read-request": (requests.ReadOne | requests.ReadMany, "validation"),
    "register-request": (requests.Registration, "validation"),
    "admin-request": (AdminRequest, "validation"),
    "answer": (answers.Answer, "serialization"),
    "batch-answer": (answers.BatchAnswer, "serialization"),
    "entitlement-changed": (answers.EntitlementChanged, "serialization"),
}


def schema_files() -> dict[str, str]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{name}.json": json.dumps(dialect | TypeAdapter(shape).json_schema(mode=mode), indent=2)
        + "\n"
        for name, (shape, mode) in _SCHEMAS.items()
    }


if __name__ == "__main__":
    for name, text in schema_files().items():
        Path(sys.argv[1], name).write_text(text)
