"""From a source to frames, and from frames to a target."""
