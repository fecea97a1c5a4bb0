"""The scenarios that `entitlements trigger` and the inspector's buttons play.

A scenario is a function that changes one customer in the simulator and sends Stripe's events to
the webhook. It returns its *story*: a sentence or two that tell the user what happened.
"""
