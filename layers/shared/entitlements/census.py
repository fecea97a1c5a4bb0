"""Tells `entitlements deploy` the deployed catalog, and how many organizations have what.

The read function serves it, so that a dry run on a pull request needs no right to change anything.
"""

import time
from typing import Any, Literal

from entitlements.core.model import ClosedModel
from entitlements.core.requests import Line, parse_request
from entitlements.core.toml_text import decode_toml
from entitlements.runtime import Runtime
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)

ORGANIZATIONS_PER_STATEMENT = 10_000
MOST_GROUPS, MOST_SECONDS = 5000, 5  # of one answer, which must fit Lambda's limits


class Census(ClosedModel):
    census: Literal["catalog", "answers", "prices"]
    after: Line | None = None  # from the last answer, while there is more


def census(runtime: Runtime, document: Any) -> dict[str, Any]:
    """Return the catalog, or one page of groups of alike organizations with their counts.

    The same group can come several times, so the caller adds them up. A group of "answers" has the
    columns of the view entitlement_answers.
    """
    request = parse_request(Census, document)
    if request.census == "catalog":
        return {"text": decode_toml(runtime.settings.catalog_path.read_bytes())}
    now, deadline = int(runtime.clock()), time.monotonic() + MOST_SECONDS
    groups, after = [], request.after
    while True:
        page = {"after": after or "", "size": ORGANIZATIONS_PER_STATEMENT}
        groups += runtime.db.read(SQL[request.census], **page, now=now)
        after = runtime.db.value(SQL["page_end"], **page)
        if after is None or len(groups) >= MOST_GROUPS or time.monotonic() > deadline:
            return {"groups": groups, "now": now, "after": after}
