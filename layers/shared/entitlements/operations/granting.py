"""Grants, overrides and holds. They are stored beside the row, and never change it."""

from typing import Any, Literal

from entitlements.core.admin_requests import ClearOverride, Grant, Hold, Override, Revoke, Unhold
from entitlements.core.catalog_format import UNLIMITED
from entitlements.core.requests import check_name
from entitlements.core.resolution import Adjustment
from entitlements.operations import adjusting
from entitlements.runtime import Runtime


def grant(runtime: Runtime, request: Grant) -> dict[str, Any]:
    """Grant a plan. Granting the same plan again replaces that grant."""
    plan = runtime.catalog.current_name(request.plan)
    check_name("plan", plan, list(runtime.catalog.plans))
    return {"grant": adjusting.make(runtime, request, Adjustment("grant", plan))}


def revoke(runtime: Runtime, request: Revoke) -> dict[str, Any]:
    """Revoke the grant of a plan, or without a plan, all grants. Finding none is no error."""
    revoked = adjusting.end(runtime, request, "grant", request.plan)
    if request.plan and not revoked:  # a misspelt name must not look like success
        check_name("plan", runtime.catalog.current_name(request.plan), list(runtime.catalog.plans))
    return {"revoked": revoked}


def override(runtime: Runtime, request: Override) -> dict[str, Any]:
    kind, name = _subject(request)
    check_name(kind, name, runtime.catalog.features if request.feature else runtime.catalog.limits)
    value = UNLIMITED if request.value == "unlimited" else request.value
    return {"override": adjusting.make(runtime, request, Adjustment(kind, name, value))}


def clear_override(runtime: Runtime, request: ClearOverride) -> dict[str, Any]:
    """Clear an override, even of a name that has left the catalog."""
    kind, name = _subject(request)
    cleared = adjusting.end(runtime, request, kind, name)
    if not cleared:  # a misspelt name must not look like success
        known = runtime.catalog.features if request.feature else runtime.catalog.limits
        check_name(kind, name, known)
    return {"cleared": cleared}


def hold(runtime: Runtime, request: Hold) -> dict[str, Any]:
    return {"hold": adjusting.make(runtime, request, Adjustment("hold"))}


def unhold(runtime: Runtime, request: Unhold) -> dict[str, Any]:
    return {"lifted": adjusting.end(runtime, request, "hold", None)}


def _subject(request: Override | ClearOverride) -> tuple[Literal["feature", "limit"], str]:
    return ("feature", request.feature) if request.feature else ("limit", str(request.limit))
