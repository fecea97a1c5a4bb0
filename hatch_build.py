"""Copies into the wheel the files that the packages need from the checkout's top folder."""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The local stack uses `functions` and `events`. `entitlements deploy` builds from everything here
# except `events`.
_FOR_TOOLS = (
    *("functions", "events", "template.yaml", "infra", "pyproject.toml", "uv.lock"),
    *("layers/shared/Makefile", "layers/shared/check_inputs.py"),
)


class IncludeTopFolders(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # In an editable install these copies would go stale, and hide the checkout's packages.
        if version != "editable":
            build_data["force_include"] |= {"schema": "entitlements/schema"}
            build_data["force_include"] |= {
                name: f"entitlements_tools/{name}" for name in _FOR_TOOLS
            }
