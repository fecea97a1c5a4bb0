"""The inspector's routes: the page, the parts of it that refresh, and what its buttons do."""

from typing import Any

from flask import Blueprint, Response, render_template, request

from entitlements.core.model import ClosedModel
from entitlements.core.requests import Line, Registration, check_name, parse_request
from entitlements_tools import wording
from entitlements_tools.dev_server.inspector.view import disabled_groups, health, view
from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack.stack import Stack
from entitlements_tools.scenarios.director import Director, Trigger

_PARTS = (
    *("organizations", "heading", "gate", "entitlement", "subscriptions"),
    *("adjustments", "audit", "deliveries", "catalog", "upgrade-addons", "purchases"),
)
_ADJUSTMENT_ACTIONS = (
    "grant",
    "revoke",
    "override",
    "clear_override",
    "hold",
    "unhold",
    "credit",
    "revoke_credit",
)
_CONTENT_SECURITY_POLICY = (
    "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'self'"
)


class _Replay(ClosedModel):
    event_id: Line


def inspector(stack: Stack, director: Director) -> Blueprint:
    page = Blueprint("inspector", __name__, "static", "/static", template_folder="templates")
    for each in _FILTERS:
        page.add_app_template_filter(each)

    def template_values() -> dict[str, Any]:
        search = request.args.get("q", "").strip()
        return view(stack, director, request.args.get("org"), search) | {
            "off": disabled_groups(stack)
        }

    def body_if_enabled(group: str) -> Any:
        if why := disabled_groups(stack)[group]:
            raise ToolError(why)
        return request.get_json()

    @page.get("/")
    def index() -> str:
        return render_template("index.html", **template_values())

    @page.get("/inspector/parts")
    def parts() -> dict[str, Any]:
        values = template_values()
        return {
            "parts": {name: render_template(f"{name}.html", **values) for name in _PARTS},
            "unavailable": values.get("unavailable", {}),
            "subscribed": values.get("subscribed", []),
            "choices": {
                "for-sale": stack.plans_for_sale(),
                "addons": stack.addons_for_sale(),
                "one-time": list(values["catalog"].one_time),
                "quotas": list(values["catalog"].quotas),
                "plans": list(values["catalog"].plans)[1:],
                "features": values["catalog"].features,
                "limits": values["catalog"].limits,
            },
        }

    @page.post("/inspector/organizations")
    def add() -> Any:
        asked = parse_request(Registration, request.get_json())
        return stack.register(asked.organization_id, asked.stripe_customer_id)

    @page.post("/inspector/play")
    def play() -> dict[str, Any]:
        return director.play(parse_request(Trigger, body_if_enabled("events"))).as_json()

    @page.post("/inspector/billing")
    def billing() -> Any:
        return stack.functions["billing"](body_if_enabled("billing"))

    @page.post("/inspector/adjust/<action>")
    def adjust(action: str) -> Any:
        check_name("action", action, _ADJUSTMENT_ACTIONS)
        fixed = {"action": action, "actor": "inspector"}
        return stack.functions["admin"](body_if_enabled("adjusting") | fixed)

    @page.post("/inspector/replay")
    def replay() -> dict[str, Any]:
        return director.replay(parse_request(_Replay, request.get_json()).event_id).as_json()

    @page.after_request
    def add_security_headers(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _CONTENT_SECURITY_POLICY
        response.headers["Cache-Control"] = "no-store"
        return response

    return page


def moment(iso: str) -> str:
    return f"{iso[:10]} {iso[11:19]}"


_FILTERS = (
    *(wording.words, wording.changes, wording.terms, wording.usage_note, health, moment),
    *(wording.purchase_terms, wording.purchase_note, wording.credit_terms, wording.credit_note),
)
