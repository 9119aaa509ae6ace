"""The default transform: a short polynomial trajectory through every point.

With `s` the time from the middle of an interval, in interval lengths, the point `x` travels along
`x + s a1(x) + (s^2 - 1/4) a2(x)`. The fields `a`, `(P, D, *nodes)`, are
interpolated between nodes that are coarser than the picture.
"""

import torch
from torch import Tensor

from tsiwarp._space.space import Space

INVERSION_STEPS = 3
INVERSION_DAMPING = 0.8  # undamped, the iteration diverges where the flow doubles lengths


def basis(s: Tensor, degree: int) -> Tensor:
    """The factors of the fields at times `s`, `(*s.shape, degree)`."""
    return torch.stack([s, s * s - 0.25][:degree], -1)


def with_damped_bend(fields: Tensor, damping: float, space: Space) -> Tensor:
    """Append the part of the bend that is likelier jitter between the frames than a curve.

    A path passes through the frames' points, but between them it follows its bend by
    `1 / (1 + (damping * |a2| / |a1|)^2)` only.
    """
    if len(fields) == 1:
        return fields
    speed, bend = fields.square().sum(1, keepdim=True)
    return torch.cat(
        [
            fields,
            damping**2
            * bend
            / (speed + 1e-4 * space.holding(fields).spacing(fields) ** 2 + damping**2 * bend)
            * fields[1:],
        ]
    )


def seen_from(fields: Tensor, nodes: Tensor, s: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """From fields `with_damped_bend`, the moves from time `s` to the frames at `nodes`."""
    now, then = basis(s, 2), basis(nodes, 2)
    now = torch.cat([now, -now[1:]])[: len(fields)]
    then = torch.nn.functional.pad(then, (0, 1))[:, : len(fields)]
    coarse = space.holding(fields)
    undo = coarse.convert(torch.tensordot(-now[None].to(fields), fields, 1), space)
    back, one = undo, fields.new_ones(1, 1)
    for _ in range(INVERSION_STEPS):
        back = torch.lerp(back, coarse.displace(undo, back, one)[0], INVERSION_DAMPING)
    found = coarse.displace(fields.flatten(0, 1)[None], back, one)[0].view(fields.shape)
    return space.resample(found), (then - now).to(fields)
