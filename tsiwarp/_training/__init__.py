"""The training error and its optimisers."""
