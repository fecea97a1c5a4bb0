"""Postgres. Each module keeps its queries in the `.sql` file of the same name.

Queries write `{schema}.` before each of our tables and functions, and `Database` fills it in. A
search path would not do: behind a pooler it cannot be set, and a shared login's is not ours to set.
`to_timestamp` of an integer needs `pg_catalog.`, or another application's version would be chosen.
"""
