"""Whole sequences: fit, query, save and evaluate."""
