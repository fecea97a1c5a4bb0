"""The rules, as pure functions: no database, no network, no clock."""
