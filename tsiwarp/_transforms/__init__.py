"""Transform families: from coefficients to displacements."""
