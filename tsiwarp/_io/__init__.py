"""Files to frames and back. Nothing here imports torch."""
