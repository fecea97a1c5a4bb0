"""The service on one machine: Postgres, the real functions and the routes to them."""
