"""Frames along one parameter, or on a full grid of several."""
