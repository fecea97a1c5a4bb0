"""The `entitlements` command and the local stack. Never deployed."""
