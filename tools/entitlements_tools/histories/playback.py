"""Play a history in the simulator, one step at a time."""

from collections import deque

from entitlements_tools.errors import ToolError
from entitlements_tools.histories.generate import State, Step, final_states_of
from entitlements_tools.local_stack.gateway import Reply
from entitlements_tools.stripe_simulator import objects
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.objects import Json


class Playback:
    def __init__(self, stripe: SimulatedStripe, name: str, steps: list[Step]) -> None:
        self.organization_id, self.customer_id = f"org_{name}", f"cus_{name}"
        self.to_come = deque(steps)
        self.undelivered: list[Json] = []
        self.final_states = final_states_of(steps)
        self.has_ties = len({step.at for step in steps}) < len(steps)
        self._stripe = stripe

    def step(self) -> None:
        step = self.to_come.popleft()
        self._stripe.frozen_at = step.at
        subscription = self._as_stripe_has_it(step.state)
        if step.is_checkout:
            self.undelivered.append(objects.checkout_event(subscription, step.at))
        else:
            self.undelivered.append(self._stripe.put(subscription, step.at))

    def finish(self) -> None:
        while self.to_come:
            self.step()

    def _as_stripe_has_it(self, state: State) -> Json:
        bought = {state.plan: state.seats, "storage": state.storage, "support": int(state.support)}
        items = [
            objects.item(objects.price(f"{name}_monthly"), quantity, state.period_end)
            for name, quantity in bought.items()
            if name and quantity
        ]
        return objects.subscription(
            state.id, self.customer_id, state.status, state.created, items
        ) | {
            "pause_collection": {"behavior": "void"} if state.is_paused else None,
            "cancel_at": state.cancel_at,
            "cancel_at_period_end": state.cancel_flag,
            "metadata": {"steps_to_come": str(len(self.to_come))},
        }


def unexpected_reply(event: Json, reply: Reply) -> ToolError:
    return ToolError(f"{event['type']} was answered {reply.status}: {reply.body}")
