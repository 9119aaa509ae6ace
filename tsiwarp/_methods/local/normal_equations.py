"""The linear algebra of one reweighted Gauss-Newton step, in PyTorch and through the fused kernels.

With `Q = P * D` unknowns at a node, a *system* is `(Q (Q + 3) / 2, *nodes)`: the lower triangle of
the Hessian row by row, then the gradient.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._core.taps import fold
from tsiwarp._core.threads import spread

SOLVED = 1e-8  # share of the first squared residual at which only rounding is left


class NodeGrid(NamedTuple):
    """Index tables that tie a picture's pixels to a grid of nodes. A row runs along the last axis."""

    edges: Edges
    nodes: tuple[int, ...]
    neighbours: np.ndarray  # (rows, D - 1, 2): the rows before and after each row
    ends: np.ndarray  # the columns before the first and the last, then those after them
    owner: np.ndarray  # (rows,): the row of nodes that each row of pixels belongs to
    groups: np.ndarray  # the reverse: the rows of pixels for each row of nodes, padded with -1
    offsets: np.ndarray  # node i is linked to node i + offsets[l] where links[l, i] is 1
    links: np.ndarray
    degrees: np.ndarray  # links at each node
    walls: np.ndarray  # (D, nodes): walls that each node touches along each axis


@lru_cache(32)
def node_grid(shape: tuple[int, ...], nodes: tuple[int, ...], edges: Edges) -> NodeGrid:
    rows = np.arange(prod(shape[:-1])).reshape(shape[:-1])
    neighbours = np.zeros((rows.size, len(shape) - 1, 2), np.int64)
    owner: np.ndarray = np.zeros((), np.int64)
    for d, size in enumerate(shape[:-1]):
        for side, step in enumerate((-1, 1)):
            neighbours[:, d, side] = rows.take(fold(np.arange(size) + step, size, edges[d]), d).ravel()
        owner = owner[..., None] * nodes[d] + (2 * np.arange(size) + 1) * nodes[d] // (2 * size)
    owner = owner.ravel()
    order, counts = owner.argsort(kind="stable"), np.bincount(owner)
    groups = np.full((len(counts), counts.max()), -1)
    groups[np.arange(counts.max()) < counts[:, None]] = order
    ends = fold(np.array([-1, shape[-1] - 2, 1, shape[-1]]), shape[-1], edges[-1])

    offsets, links, walls = [], [], []
    for d, at in enumerate(np.indices(nodes, np.int32).reshape(len(nodes), -1)):
        stride, last = prod(nodes[d + 1 :]), nodes[d] - 1
        offsets.append(stride)
        links.append(at < last)
        if edges[d][0] == "periodic" and last:
            offsets.append(last * stride)
            links.append(at == 0)
        walls.append((at == 0) & (edges[d][0] == "wall") | (at == last) & (edges[d][1] == "wall"))
    linked = np.array(links, np.float32)
    degrees = np.sum([link + np.roll(link, offset) for link, offset in zip(linked, offsets, strict=True)], 0)
    return NodeGrid(
        edges, nodes, neighbours, ends, owner, groups, np.array(offsets), linked, degrees, np.array(walls)
    )


def _slope(warped: Tensor, axis: int, edges: Edges) -> Tensor:
    size = warped.shape[axis]
    before, after = (torch.from_numpy(fold(np.arange(size) + step, size, edges[axis])) for step in (-1, 1))
    return (
        warped.index_select(axis, after.to(warped.device))
        - warped.index_select(axis, before.to(warped.device))
    ) / 2


class Terms(NamedTuple):
    """The residuals of a window, padded with zeros to three terms and four frames.

    Residual `m` is `factors[m] @ frames`, and its derivative by field `p` is `slopes[m, p] @ gradients`.
    """

    factors: np.ndarray
    slopes: np.ndarray
    floors: np.ndarray  # slopes and residuals count as at least this large

    @classmethod
    def of(cls, factors: Tensor, mix: Tensor, flat: float, kink: float) -> "Terms":
        padded, basis = np.zeros((3, 4), np.float32), np.zeros((mix.shape[1], 4), np.float32)
        padded[: len(factors), : len(mix)], basis[:, : len(mix)] = factors.numpy(), mix.numpy().T
        return cls(padded, padded[:, None] * basis, np.array([flat, kink], np.float32))


def accumulate(
    system: Tensor, warped: Tensor, valid: Tensor, terms: Terms, emphasis: np.ndarray, grid: NodeGrid
) -> np.ndarray:
    """Add the equations of one channel, `(K, *spatial)`, and return each term's L1 error.

    `system` is `(entries, rows of nodes, columns of pixels)`. Reweighting turns L1 into least
    squares, and dividing by the root of the slope lets faint fronts count beside strong ones.
    """
    count, columns, dims = len(warped), warped.shape[-1], warped.ndim - 1
    if kernels := ops.fused(warped):
        errors = np.zeros((len(grid.groups), 3), np.float32)
        spread(
            kernels.accumulate,
            len(grid.groups),
            warped.numel(),
            ops.array(warped, count, -1, columns),
            ops.array(valid, count, -1, columns),
            grid.neighbours,
            grid.ends,
            grid.groups,
            terms.factors,
            terms.slopes,
            emphasis,
            terms.floors,
            system.numpy(),
            errors,
        )
        return errors.sum(0)

    gradients = torch.stack([_slope(warped, axis, grid.edges) for axis in range(-dims, 0)], 1)
    flat, kink = terms.floors.tolist()
    steepness = (gradients.square().sum(1).mean(0) + flat**2).sqrt()
    owner, totals = torch.from_numpy(grid.owner).to(warped.device), []
    for m, stress in enumerate(emphasis.tolist()):
        factors, slope = (torch.from_numpy(table[m, ..., :count]).to(warped) for table in terms[:2])
        residual, usable = torch.tensordot(factors, warped, 1), valid[factors != 0].prod(0)
        weight = stress * usable * (steepness * (residual.square() + kink**2)).rsqrt()
        jacobian = [*torch.tensordot(slope, gradients, 1).flatten(0, 1), residual]
        pairs = [(a, b) for q, a in enumerate(jacobian) for b in jacobian[: q + 1]]
        for entry, (a, b) in zip(system, pairs[:-1], strict=True):
            entry.index_add_(0, owner, (weight * a * b).view(-1, columns))
        totals.append((usable * residual.abs()).sum())
    return torch.stack(totals).cpu().numpy()


def solve(
    system: Tensor, fields: Tensor, anchor: np.ndarray, stiffness: np.ndarray, grid: NodeGrid, iterations: int
) -> Tensor:
    """The step for `fields`, by Jacobi-preconditioned conjugate gradients.

    Unknown `q` pays `stiffness[q]` for squared differences along links, and `anchor[q]`, given for
    each node, for its own square.
    """
    unknowns = len(stiffness)
    system, a = system.reshape(len(system), -1), fields.reshape(unknowns, -1)
    step = torch.zeros_like(a)
    if kernels := ops.fused(a):
        kernels.conjugate_gradients(
            ops.array(system),
            ops.array(a),
            anchor,
            grid.degrees,
            grid.links,
            grid.offsets,
            stiffness,
            iterations,
            SOLVED,
            step.numpy(),
        )
        return step.view(fields.shape)

    links, degrees, rest, stiff = (
        torch.from_numpy(x).to(a) for x in (grid.links, grid.degrees, anchor, stiffness[:, None])
    )
    hessian = system[
        torch.tensor(
            [[max(p, q) * (max(p, q) + 1) // 2 + min(p, q) for p in range(unknowns)] for q in range(unknowns)]
        )
    ]

    def penalty(v: Tensor) -> Tensor:
        total = rest * v
        for link, offset in zip(links, grid.offsets.tolist(), strict=True):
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
