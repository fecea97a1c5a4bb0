"""`entitlements connect`: the steps between a deploy and the first event."""
