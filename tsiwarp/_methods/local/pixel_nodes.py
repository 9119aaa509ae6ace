"""The nodes of the trajectories on pixels: a coarser grid, tied to the picture by index tables."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._core.taps import fold
from tsiwarp._core.threads import spread
from tsiwarp._methods.local.normal_equations import Links, Terms, is_short
from tsiwarp._space.pixels import Pixels


def _slope(warped: Tensor, axis: int, edges: Edges) -> Tensor:
    size = warped.shape[axis]
    before, after = (torch.from_numpy(fold(np.arange(size) + step, size, edges[axis])) for step in (-1, 1))
    return (
        warped.index_select(axis, after.to(warped.device))
        - warped.index_select(axis, before.to(warped.device))
    ) / 2


class PixelNodes:
    """A row runs along the last axis. Equations are pooled over the rows of a node as they are made."""

    def __init__(self, space: Pixels, nodes: tuple[int, ...]) -> None:
        self.shape, self.nodes, self.edges = shape, _, edges = space.shape, nodes, space.edges
        self.spacing = max(size / count for size, count in zip(shape, nodes, strict=True))
        self.sides = np.array(shape, np.float32)[:, None]
        self.cell_area = np.ones(1, np.float32)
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
        degrees = np.sum(
            [link + np.roll(link, offset) for link, offset in zip(linked, offsets, strict=True)], 0
        )
        self.neighbours = neighbours  # (rows, D - 1, 2): the rows before and after each row
        self.ends = ends  # the columns before the first and the last, then those after them
        self.owner = owner  # (rows,): the row of nodes that each row of pixels belongs to
        self.groups = groups  # the reverse: the rows of pixels for each row of nodes, padded with -1
        self.links, self.degrees, self.walls = Links(linked, np.array(offsets)), degrees, np.array(walls)
        self.pooled = len(groups) / prod(shape[:-1])

    def new_system(self, entries: int, like: Tensor) -> Tensor:
        return like.new_empty(entries, *self.nodes[:-1], self.shape[-1])

    def add_walls(self, system: Tensor, fields: Tensor, stiffness: np.ndarray) -> None:
        """Those of a grid lie along its axes, and are in `walls`."""

    def is_short(self, step: Tensor, system: Tensor, length: float) -> bool:
        return is_short(step.cpu().numpy(), system.cpu().numpy(), length)

    def limited(self, step: Tensor, longest: float) -> Tensor:
        return step.clamp_(-longest, longest)

    def accumulate(
        self, system: Tensor, warped: Tensor, valid: Tensor, terms: Terms, emphasis: np.ndarray
    ) -> np.ndarray:
        rows = system.view(len(system), -1, self.shape[-1])
        count, columns, dims = len(warped), warped.shape[-1], warped.ndim - 1
        if kernels := ops.fused(warped):
            errors = np.zeros((len(self.groups), 3), np.float32)
            spread(
                kernels.accumulate,
                len(self.groups),
                warped.numel(),
                ops.array(warped, count, -1, columns),
                ops.array(valid, count, -1, columns),
                self.neighbours,
                self.ends,
                self.groups,
                terms.factors,
                terms.slopes,
                emphasis,
                terms.floors,
                rows.numpy(),
                errors,
            )
            return errors.sum(0)

        gradients = torch.stack([_slope(warped, axis, self.edges) for axis in range(-dims, 0)], 1)
        flat, kink = terms.floors.tolist()
        steepness = (gradients.square().sum(1).mean(0) + flat**2).sqrt()
        owner, totals = torch.from_numpy(self.owner).to(warped.device), []
        for m, stress in enumerate(emphasis.tolist()):
            factors, slope = (torch.from_numpy(table[m, ..., :count]).to(warped) for table in terms[:2])
            residual, usable = torch.tensordot(factors, warped, 1), valid[factors != 0].prod(0)
            weight = stress * usable * (steepness * (residual.square() + kink**2)).rsqrt()
            jacobian = [*torch.tensordot(slope, gradients, 1).flatten(0, 1), residual]
            pairs = [(a, b) for q, a in enumerate(jacobian) for b in jacobian[: q + 1]]
            for entry, (a, b) in zip(rows, pairs[:-1], strict=True):
                entry.index_add_(0, owner, (weight * a * b).view(-1, columns))
            totals.append((usable * residual.abs()).sum())
        return torch.stack(totals).cpu().numpy()
