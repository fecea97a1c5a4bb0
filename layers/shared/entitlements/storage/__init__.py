"""Postgres. Each module keeps its queries in the `.sql` file of the same name."""
