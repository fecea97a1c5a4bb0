"""`entitlements dev`: the local stack, kept running behind HTTP routes."""
