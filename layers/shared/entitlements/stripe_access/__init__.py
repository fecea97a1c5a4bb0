"""Everything that needs the Stripe SDK."""
