"""The methods, each in its own folder, and the window that they share."""
