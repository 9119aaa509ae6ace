"""What frames mean: made by readers, carried by models, and used by writers."""
