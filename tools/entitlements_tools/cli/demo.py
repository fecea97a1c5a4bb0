"""One organization's way from free to pro and back, on a throwaway stack."""

from entitlements_tools.cli.output import console, say, text
from entitlements_tools.cli.views import show_audit, show_row
from entitlements_tools.errors import ToolError
from entitlements_tools.local.director import Director, Trigger
from entitlements_tools.local.stack import throwaway_stack
from entitlements_tools.simulator.objects import Json

ORGANIZATION = "acme"

# Title, scenario, and the outcome that the service must give.
STEPS = (
    ("Checkout", "checkout", "applied"),
    ("An update", "update", "applied"),
    ("The same event again", "redeliver", "duplicate"),
    ("An event from 60 s earlier", "older", "stale_ordering"),
    ("The subscription ends", "cancel", "applied"),
)


def run_demo() -> None:
    say("Starting an embedded Postgres and a Stripe simulator, both on loopback.", "dim")
    logged: list[Json] = []
    with throwaway_stack(logged.append) as stack:
        director = Director(stack)
        _heading(f"A new organization, {ORGANIZATION}")
        row = stack.register(ORGANIZATION)
        show_row(row)
        for number, (title, scenario, expected) in enumerate(STEPS, 1):
            _heading(f"{number}. {title}")
            stack.stripe.calls.clear()
            story, (delivery,) = director.play(
                Trigger(scenario=scenario, organization_id=ORGANIZATION)
            )
            line = next(each for each in reversed(logged) if "event_id" in each)
            console.print(text(story), width=min(console.width, 100))
            say("")
            say(f"{delivery.type} -> {delivery.status} {delivery.outcome}", "cyan")
            say(f"log: outcome={line['outcome']} event_id={line['event_id']}", "dim")
            say(f"Stripe calls: {len(stack.stripe.calls)}", "dim")
            say("")
            if delivery.outcome != expected:
                raise ToolError(f"Expected {expected}, got {delivery.outcome}: {delivery.message}")
            row, earlier = stack.read(ORGANIZATION), row
            show_row(row, earlier)
            show_audit(stack.admin("explain", organization_id=ORGANIZATION)["audit"])
    say("")
    say(
        "Stopped and cleaned up. `make dev` or `entitlements dev` keeps this stack running.", "bold"
    )


def _heading(title: str) -> None:
    say("")
    say(f"── {title} ".ljust(min(console.width, 100), "─"), "bold")
