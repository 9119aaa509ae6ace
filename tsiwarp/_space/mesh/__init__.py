"""A mesh as a space: its cells or points are the sites of a graph, which moves never leave."""
