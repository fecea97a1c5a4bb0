"""Random subscription histories, delivered badly and checked against an oracle."""
