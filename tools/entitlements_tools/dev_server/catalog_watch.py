"""Reload the user's catalog when it changes while `entitlements dev` runs."""

import os
from collections.abc import Callable
from pathlib import Path

from entitlements.errors import EntitlementsError, MigrationError
from entitlements.settings import own_catalog_path, read_catalog
from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack.functions import LocalFunction
from entitlements_tools.local_stack.stack import Stack
from entitlements_tools.state_folder import STATE_FOLDER

# The functions read this copy, so a cold start never meets a half-finished edit.
LAST_GOOD = STATE_FOLDER / "catalog.toml"


class CatalogWatch:
    def __init__(self, stack: Stack, tell: Callable[[str], None]) -> None:
        self._stack, self._tell = stack, tell
        self.path = own_catalog_path(os.environ)
        self._content_tried = self._content_seen = _content(self.path)
        self._path_tried = str(self.path)

    def deploy(self) -> None:
        """Migrate with the catalog, then switch the functions over. A failure changes nothing."""
        stack, draft = self._stack, LAST_GOOD.with_suffix(".draft")
        read_catalog(self.path)  # validate it here, so that an error names the user's file
        draft.write_bytes(self._content_tried or b"")
        admin = LocalFunction("admin", stack.environ | {"CATALOG_PATH": str(draft)})
        try:
            admin({"action": "migrate"})
        except MigrationError as error:
            if not stack.database_is_embedded:
                raise
            advice = "To drop the local data instead, start again with `entitlements dev --reset`."
            raise ToolError(f"{error} {advice}") from None
        finally:
            admin.stop()
        stack.environ["CATALOG_PATH"] = str(draft.replace(LAST_GOOD).resolve())
        stack.catalog_name, stack.catalog_problem = str(self.path), None
        for function in stack.functions.values():
            function.stop()
        stack.stripe.sell(stack.catalog)

    def poll(self) -> None:
        """Reload the catalog if it has changed.

        An editor may save in several steps, so new content counts only once two polls have seen it.
        """
        # `init` may have created ./catalog.toml since the last poll.
        if self.path != Path("catalog.toml"):
            self.path = own_catalog_path(os.environ)
        seen_before, self._content_seen = self._content_seen, _content(self.path)
        is_new = (self._content_seen, str(self.path)) != (self._content_tried, self._path_tried)
        if is_new and self._content_seen == seen_before:
            self._content_tried, self._path_tried = self._content_seen, str(self.path)
            try:
                self.deploy()
            except (EntitlementsError, ToolError) as error:
                self._stack.catalog_problem = f"The last good catalog stays in use. {error}"
            self._tell(self._stack.catalog_problem or f"Reloaded {self.path}.")


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None
