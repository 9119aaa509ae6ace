"""What the samplers' definitions in PyTorch share with their kernels, which load without torch."""

MARGIN = 2  # spline coefficients kept beyond each edge
REACH = 3  # pixels within which the plateaus are looked for
SQUEEZE = 0.985  # keeps the plateaus themselves finite
FLAT = 0.002  # of the jump; cells that span less are left to the spline
