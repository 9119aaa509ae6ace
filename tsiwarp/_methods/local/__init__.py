"""The default method: a short trajectory through every point."""
