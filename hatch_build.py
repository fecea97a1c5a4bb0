"""Puts into the wheel the folders that a checkout keeps at its top."""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class IncludeTopFolders(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # In an editable install these copies would go stale, and hide the checkout's packages.
        if version != "editable":
            build_data["force_include"] |= {
                "schema": "entitlements/schema",
                "functions": "entitlements_tools/functions",
                "events": "entitlements_tools/events",
            }
