"""`entitlements demo`: takes one organization from free to pro and back, on a temporary stack."""

from entitlements_tools.cli.output import console, escaped, say
from entitlements_tools.errors import ToolError
from entitlements_tools.local_stack.stack import Stack, throwaway_stack
from entitlements_tools.scenarios.director import Director, Trigger
from entitlements_tools.stripe_simulator.objects import Json
from entitlements_tools.wording import words

ORGANIZATION = "acme"
SHOWN = ("plan", "status", "cancel_at_period_end", "effective_plan", "features")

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
    with throwaway_stack() as stack:
        director = Director(stack)
        _heading(f"A new organization, {ORGANIZATION}")
        answer = stack.register(ORGANIZATION)
        say("  " + "; ".join(f"{name} {words(answer[name])}" for name in ("plan", "limits")))
        _show_gate(answer)
        for number, (title, scenario, expected) in enumerate(STEPS, 1):
            _heading(f"{number}. {title}")
            stack.stripe.calls.clear()
            trigger = Trigger(scenario=scenario, organization_id=ORGANIZATION)
            story, (delivery,) = director.play(trigger)
            if delivery.outcome != expected:
                raise ToolError(f"Expected {expected}, got {delivery.outcome}: {delivery.message}")
            console.print(escaped(story), width=min(console.width, 100))
            calls = f"Stripe calls: {len(stack.stripe.calls)}"
            say(f"{delivery.type} -> {delivery.status} {delivery.outcome} ({calls})", "cyan")
            answer, earlier = stack.read(ORGANIZATION), answer
            _show_change(earlier, answer)
        _show_audit(stack)
    say("")
    say("Stopped and cleaned up. `make dev` keeps this stack running.", "bold")


def _show_change(earlier: Json, answer: Json) -> None:
    if answer == earlier:
        say("  The row is exactly as it was, updated_at included.")
    for name in SHOWN:
        if answer[name] != earlier[name]:
            say(f"  {name}: {words(earlier[name])} -> {words(answer[name])}", "green")
    _show_gate(answer)


def _show_gate(answer: Json) -> None:
    say(f'  allows("export") is {"export" in answer["features"]}', "bold")


def _show_audit(stack: Stack) -> None:
    _heading("The audit log has one row for each change")
    for row in reversed(stack.admin("explain", organization_id=ORGANIZATION)["audit"]):
        say(f"  {row['action']:<31} {row['event_id']}")


def _heading(title: str) -> None:
    say("")
    say(f"── {title} ".ljust(min(console.width, 100), "─"), "bold")
