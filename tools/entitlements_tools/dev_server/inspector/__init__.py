"""The inspector: the web page of `entitlements dev`."""
