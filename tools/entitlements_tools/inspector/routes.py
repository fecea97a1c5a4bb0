"""The page, the parts of it that refresh, and what its buttons do."""

from typing import Any

from flask import Blueprint, Response, render_template, request

from entitlements.core.model import ClosedModel
from entitlements.core.requests import Line, Registration, parse_request
from entitlements.errors import EntitlementsError
from entitlements_tools.errors import ToolError
from entitlements_tools.local.director import MEANINGS, Director, Trigger
from entitlements_tools.local.stack import Stack
from entitlements_tools.wording import changes, terms, usage_note, words

MOST_LISTED = 100

_SEARCH = """
SELECT id FROM {schema}.organizations
WHERE strpos(lower(id), lower(%(text)s)) > 0 OR starts_with(stripe_customer_id, %(text)s)
ORDER BY id LIMIT %(limit)s
"""
_EXISTS = "SELECT id FROM {schema}.organizations WHERE id = %(id)s"
_ONLY_OUR_OWN = "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'self'"


class _Replay(ClosedModel):
    event_id: Line


def inspector(stack: Stack, director: Director) -> Blueprint:
    page = Blueprint("inspector", __name__, "static", "/static", template_folder="templates")
    page.add_app_template_filter(words)
    page.add_app_template_filter(changes)
    page.add_app_template_filter(terms)
    page.add_app_template_filter(usage_note)

    def listing(search: str) -> dict[str, Any]:
        found = stack.query(_SEARCH, text=search.replace("\0", ""), limit=MOST_LISTED + 1)
        ids = [row["id"] for row in found[:MOST_LISTED]]
        rows = stack.functions["read"]({"organization_ids": ids})["entitlements"].values()
        over = stack.admin("usage")["over_limit"]
        more = len(found) > MOST_LISTED
        return {"organizations": rows, "over_limit": over, "more": more, "search": search}

    def view() -> dict[str, Any]:
        selected = request.args.get("org")
        try:
            shown = listing(request.args.get("q", "").strip())
            selected = selected or next(
                (o["organization_id"] for o in shown["organizations"]), None
            )
            shown |= {"selected": selected, "meanings": MEANINGS}
            if not selected or not stack.query(_EXISTS, id=selected.replace("\0", "?")):
                return shown
            facts = stack.admin("explain", organization_id=selected)
        except EntitlementsError as error:
            return {"selected": selected, "error": str(error)}
        deliveries = director.deliveries.concerning(facts["stripe_customer_id"])
        return shown | {"facts": facts, "deliveries": deliveries[:20]}

    @page.get("/")
    def index() -> str:
        plans = list(stack.plans_for_sale())
        off = {"why_off": _why_off(stack), "why_no_billing": _why_no_billing(stack)}
        return render_template("index.html", **view(), plans=plans, **off)

    @page.get("/inspector/parts")
    def parts() -> dict[str, str]:
        shown = view()
        names = ("organizations", "heading", "entitlement", "subscriptions", "audit", "deliveries")
        return {name: render_template(f"{name}.html", **shown) for name in names}

    @page.post("/inspector/organizations")
    def add() -> Any:
        asked = parse_request(Registration, request.get_json())
        return stack.register(asked.organization_id, asked.stripe_customer_id)

    @page.post("/inspector/play")
    def play() -> dict[str, Any]:
        if why := _why_off(stack):
            raise ToolError(why)
        return director.play(parse_request(Trigger, request.get_json())).as_json()

    @page.post("/inspector/billing")
    def billing() -> Any:
        if why := _why_no_billing(stack):
            raise ToolError(why)
        return stack.functions["billing"](request.get_json())

    @page.post("/inspector/replay")
    def replay() -> dict[str, Any]:
        return director.replay(parse_request(_Replay, request.get_json()).event_id).as_json()

    @page.after_request
    def confine(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _ONLY_OUR_OWN
        response.headers["Cache-Control"] = "no-store"
        return response

    return page


def _why_off(stack: Stack) -> str | None:
    if not stack.stripe_is_simulated:
        return (
            "The buttons are off: STRIPE_API_KEY is set, so events should come from Stripe itself."
        )
    if not stack.database_is_embedded:
        return "The buttons are off: DATABASE_URL is set, and made-up events could harm real data."
    return None


def _why_no_billing(stack: Stack) -> str | None:
    if "STRIPE_BILLING_KEY" not in stack.environ:
        return "Set STRIPE_BILLING_KEY to buy through your Stripe account."
    return _why_off(stack) if stack.stripe_is_simulated else None
