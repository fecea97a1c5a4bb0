"""The service on one machine: Postgres, the real functions, and scenarios to play on them."""
