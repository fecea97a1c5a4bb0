"""`entitlements deploy` and `destroy`. Start reading at `steps`, which runs a whole deploy."""
