"""Pure tensor functions: boundaries, filters, sampling and Lagrange weights."""
