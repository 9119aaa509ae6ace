"""What the samplers' definitions in PyTorch share with their kernels, which load without torch."""

from typing import Any

MARGIN = 2  # spline coefficients kept beyond each edge
REACH = 3  # pixels within which the plateaus are looked for
SQUEEZE = 0.985  # keeps the plateaus themselves finite
FLAT = 0.002  # of the jump; cells that span less are left to the spline


def catmull_rom(f: Any) -> list[Any]:
    """The weights of the front sampler's four taps, for a tensor or for lanes."""
    return [
        ((1 - f * 0.5) * f - 0.5) * f,
        (1.5 * f - 2.5) * f * f + 1,
        ((2 - 1.5 * f) * f + 0.5) * f,
        (f - 1) * f * f * 0.5,
    ]
