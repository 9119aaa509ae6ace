"""One window of neighbouring frames: fit it, judge it and blend it."""
