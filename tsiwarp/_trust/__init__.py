"""Alignment scores, the error estimate and warnings, for any method."""
