"""The default transform: a short polynomial trajectory through every point.

With `s` the time from the middle of an interval, in interval lengths, the point `x` travels along
`x + s a1(x) + (s^2 - 1/4) a2(x)`. The fields `a`, `(P, D, *nodes)` in pixels,
are piecewise multilinear on a grid of nodes that is coarser than the picture.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges

INVERSION_STEPS = 4
INVERSION_DAMPING = 0.7  # undamped, the iteration diverges where the flow doubles lengths


def basis(s: Tensor, degree: int) -> Tensor:
    """The factors of the fields at times `s`, `(*s.shape, degree)`."""
    return torch.stack([s, s * s - 0.25][:degree], -1)


def rescale(fields: Tensor, old: Sequence[int], new: Sequence[int]) -> Tensor:
    """Convert displacements from the pixels of one grid to those of another."""
    ratios = fields.new_tensor([b / a for a, b in zip(old, new, strict=True)])
    return fields * ratios.view(-1, *[1] * len(old))


def seen_from(
    fields: Tensor, nodes: Tensor, s: Tensor, shape: Sequence[int], edges: Edges, doubt: float
) -> tuple[Tensor, Tensor]:
    """The transforms from time `s` to the frames at `nodes`, as `ops.displace` takes them.

    A bend that is large beside the speed is likelier a tremor between the frames than a curve, so
    the position at `s` follows it by `1 / (1 + (doubt * |a2| / |a1|)^2)` only.
    """
    now = basis(s, len(fields)).to(fields)
    mix = basis(nodes, len(fields)).to(fields) - now
    travel = now[0] * fields[:1]
    if len(fields) > 1:
        speed, bend = fields.square().sum(1, keepdim=True)
        ignored = doubt**2 * bend / (speed + 1e-4 + doubt**2 * bend) * fields[1:]
        travel = travel + now[1] * (fields[1:] - ignored)
        fields, mix = torch.cat([fields, ignored]), torch.cat([mix, now[1].expand(len(mix), 1)], 1)
    one, travel = fields.new_ones(1, 1), rescale(travel, shape, fields.shape[2:])
    back = -travel
    for _ in range(INVERSION_STEPS):
        back = torch.lerp(back, -ops.displace(travel, back, one, edges)[0], INVERSION_DAMPING)
    found = ops.displace(fields.flatten(0, 1)[None], back, one, edges)[0].view(fields.shape)
    return ops.resize(found, shape, edges), mix
