"""Frames at scattered values of several parameters."""
