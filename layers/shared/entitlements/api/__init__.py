"""Optional: the service over HTTP, for callers without AWS credentials. Start at `routes`."""
