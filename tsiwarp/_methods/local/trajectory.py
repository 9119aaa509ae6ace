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


def inverse(move: Tensor, space: Space, steps: int = INVERSION_STEPS) -> Tensor:
    """The move that undoes a `(D, *nodes)` one, as `(1, D, *nodes)` in the nodes' own unit of length."""
    nodes = space.holding(move)
    back = undo = nodes.convert(-move[None], space)
    for _ in range(steps):
        back = torch.lerp(back, nodes.displace(undo, back, move.new_ones(1, 1))[0], INVERSION_DAMPING)
    return back


def carried(fields: Tensor, back: Tensor, space: Space) -> Tensor:
    """`(K, C, *nodes)` fields after a move, given its `inverse`."""
    planes = fields.flatten(0, 1)[None]
    return space.holding(back).displace(planes, back, back.new_ones(1, 1))[0].view(fields.shape)


def seen_from(fields: Tensor, nodes: Tensor, s: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    """From fields `with_damped_bend`, the moves from time `s` to the frames at `nodes`."""
    now, then = basis(s, 2), basis(nodes, 2)
    now = torch.cat([now, -now[1:]])[: len(fields)]
    then = torch.nn.functional.pad(then, (0, 1))[:, : len(fields)]
    back = inverse(torch.tensordot(now.to(fields), fields, 1), space)
    mix = (then - now).to(fields)
    if len(mix) < len(fields):  # each frame's own move takes fewer planes
        fields, mix = torch.tensordot(mix, fields, 1), torch.eye(len(mix), dtype=mix.dtype, device=mix.device)
    return space.resample(carried(fields, back, space)), mix
