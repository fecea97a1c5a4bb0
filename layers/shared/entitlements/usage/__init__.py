"""Optional: enforces limits, with claims on things and quotas of units. Start at `actions`."""
