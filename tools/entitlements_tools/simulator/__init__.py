"""A small stand-in for Stripe: its objects, its state and its API on loopback."""
