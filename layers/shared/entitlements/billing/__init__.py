"""Optional: Stripe's hosted pages for buying and changing a plan. Start at `actions`."""
