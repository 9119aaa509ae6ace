"""What the front sampler's definition in `fronts` shares with its kernel, which loads without torch."""

REACH = 3  # pixels within which the plateaus are looked for
SQUEEZE = 0.985  # keeps the plateaus themselves finite
FLAT = 0.002  # of the jump; cells that span less are left to the spline
