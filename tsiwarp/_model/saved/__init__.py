"""Saved models. `docs/saved-models.md` gives the format."""
