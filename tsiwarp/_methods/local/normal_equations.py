"""The linear algebra of one reweighted Gauss-Newton step, in PyTorch and through the fused kernels.

With `Q = P * D` unknowns at a node, a *system* is `(Q (Q + 3) / 2, *nodes)`: the lower triangle of
the Hessian row by row, then the gradient.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops

SOLVED = 1e-8  # share of the first squared residual at which only rounding is left


class Links(NamedTuple):
    """Node `i` is linked to node `i + offsets[l]` with the weight `bands[l, i]`; so are the `pairs`."""

    bands: np.ndarray = np.zeros((0, 0), np.float32)
    offsets: np.ndarray = np.zeros(0, np.int64)
    pairs: np.ndarray = np.zeros((0, 2), np.int32)
    weights: np.ndarray = np.zeros(0, np.float32)


class Terms(NamedTuple):
    """The residuals of a window, padded with zeros to three terms and four frames.

    Residual `m` is `factors[m] @ frames`, and its derivative by field `p` is `slopes[m, p] @ gradients`.
    """

    factors: np.ndarray
    slopes: np.ndarray
    floors: np.ndarray  # slopes and residuals count as at least this large

    @classmethod
    def of(cls, factors: np.ndarray, mix: np.ndarray, flat: float, kink: float) -> "Terms":
        padded, basis = np.zeros((3, 4), np.float32), np.zeros((mix.shape[1], 4), np.float32)
        padded[: len(factors), : len(mix)], basis[:, : len(mix)] = factors, mix.T
        return cls(padded, padded[:, None] * basis, np.array([flat, kink], np.float32))


class Nodes(Protocol):
    """The points at which a level's trajectories are held. Lengths are in the level's unit."""

    links: Links
    degrees: np.ndarray  # the sum of the links' weights at each node
    spacing: float  # the length that a link of weight 1 has
    walls: np.ndarray  # (D, nodes): mirrors that each node touches along each axis
    sides: np.ndarray  # (D, nodes), or broadcast to that: the extent of the whole space
    cell_area: np.ndarray  # the square of the level's spacing at each node
    pooled: float  # by which equations are scaled, so that `accumulate` leaves means

    def new_system(self, entries: int, like: Tensor) -> Tensor:
        """At a resolution between the level's and the nodes'."""

    def accumulate(
        self, system: Tensor, warped: Tensor, valid: Tensor, terms: Terms, emphasis: np.ndarray
    ) -> np.ndarray:
        """Add the equations of one channel, `(K, *shape)`, and return each term's L1 error.

        Reweighting turns L1 into least squares, and dividing by the root of the slope lets faint fronts
        count beside strong ones.
        """

    def add_walls(self, system: Tensor, fields: Tensor, stiffness: np.ndarray) -> None:
        """Add to a system on the nodes the penalty on moves through oblique walls."""

    def is_short(self, step: Tensor, system: Tensor, length: float) -> bool:
        """Whether the speed's mean step is below this many cells, where the frames determine it."""

    def limited(self, step: Tensor, longest: float) -> Tensor:
        """To this many of the level's cells along each axis."""


def is_short(step: np.ndarray, system: np.ndarray, length: float) -> bool:
    """As `Nodes.is_short`, for a step in cells. The system's diagonal weights each node."""
    weights = sum((system[entry] for entry in (2, 5)[: step.shape[1] - 1]), system[0])
    return bool((weights * (np.abs(step[0]) - length / step.shape[1])).sum() < 0)


def solve(
    system: Tensor, fields: Tensor, anchor: np.ndarray, stiffness: np.ndarray, grid: Nodes, iterations: int
) -> Tensor:
    """The step for `fields`, by Jacobi-preconditioned conjugate gradients.

    Unknown `q` pays `stiffness[q]` for squared differences along links, and `anchor[q]`, given for
    each node, for its own square.
    """
    unknowns = len(stiffness)
    system, a = system.reshape(len(system), -1), fields.reshape(unknowns, -1)
    step = torch.zeros_like(a)
    if kernels := ops.fused(a, always=bool(len(grid.links.pairs))):
        kernels.conjugate_gradients(
            ops.array(system),
            ops.array(a),
            anchor,
            grid.degrees,
            tuple(grid.links),
            stiffness,
            iterations,
            SOLVED,
            step.numpy(),
        )
        return step.view(fields.shape)

    links, degrees, rest, stiff = (
        torch.from_numpy(x).to(a) for x in (grid.links.bands, grid.degrees, anchor, stiffness[:, None])
    )
    hessian = system[
        torch.tensor(
            [[max(p, q) * (max(p, q) + 1) // 2 + min(p, q) for p in range(unknowns)] for q in range(unknowns)]
        )
    ]

    def penalty(v: Tensor) -> Tensor:
        total = rest * v
        for link, offset in zip(links, grid.links.offsets.tolist(), strict=True):
            tension = stiff * link * (v - v.roll(-offset, 1))
            total = total + tension - tension.roll(offset, 1)
        return total

    scale = 1 / (hessian.diagonal().T + rest + stiff * degrees)
    residual = system[-unknowns:] + penalty(a)
    direction = residual * scale
    size = (residual * direction).sum()
    solved = SOLVED * size
    for _ in range(iterations):
        product = (hessian * direction).sum(1) + penalty(direction)
        curvature = (direction * product).sum()
        if size <= solved or curvature <= 0:
            break
        length = size / curvature
        step, residual = step - length * direction, residual - length * product
        previous, size = size, (residual * residual * scale).sum()
        direction = residual * scale + size / previous * direction
    return step.view(fields.shape)
