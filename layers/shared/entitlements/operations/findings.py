"""What a check of the doctor says."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    status: Literal["ok", "warning", "problem"]
    message: str
    fix: str | None = None
