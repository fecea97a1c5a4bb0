"""Random histories, delivered out of order and checked against an oracle.

A *history* is a list of steps that happen to one customer in Stripe. An *oracle* computes what the
service should end up with, and shares no code with it. A *trial* plays one history against the
service and compares the two.
"""
