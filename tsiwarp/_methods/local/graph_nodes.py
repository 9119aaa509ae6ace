"""The nodes of the trajectories on a mesh: a coarser level of its graph."""

from math import ceil

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from tsiwarp._core import kernels, ops
from tsiwarp._core.threads import spread
from tsiwarp._methods.local.normal_equations import Links, Terms, is_short
from tsiwarp._space.mesh.space import GraphSpace

DIAGONAL = 1.7  # squared length in cells from which a link is left out, as it would only cost time
WALL = 2.0  # the weight of a link to a node's mirror image, as at a wall of pixels


class GraphNodes:
    """The links' weights make the penalty the squared slope of a move, with every cell counting alike."""

    spacing = pooled = 1.0

    def __init__(self, space: GraphSpace, nodes: GraphSpace) -> None:
        self.graph, self.slopes, self.ratio = space.graph, space.slopes, space.longest / nodes.longest
        upper, positions = sparse.triu(nodes.stage.links, 1).tocoo(), nodes.graph.positions
        pairs = np.stack([upper.row, upper.col], 1).astype(np.int32)
        squares = np.square(positions[upper.row] - positions[upper.col]).sum(1)
        shortest = np.full(nodes.size, np.inf)
        lengths = np.square(
            np.einsum(
                "lab,lb->la", nodes.graph.to_cells[upper.row], positions[upper.row] - positions[upper.col]
            )
        ).sum(1)
        np.minimum.at(shortest, pairs.ravel(), lengths.repeat(2))
        kept = lengths <= np.maximum(DIAGONAL, 1.01 * shortest[pairs].max(1))
        pairs, squares = pairs[kept], squares[kept]
        sizes = nodes.spacing(torch.zeros((), dtype=torch.float32)).numpy()
        squares = np.maximum(squares, sizes[pairs].prod(1))  # thin cells would make the solver crawl
        weights = nodes.dimension * nodes.size / max(len(pairs), nodes.size) / squares
        self.links = Links(pairs=pairs, weights=weights.astype(np.float32))
        self.degrees = np.bincount(pairs.ravel(), weights.repeat(2), nodes.size).astype(np.float32)
        self.walls = np.zeros((space.dims, 1), np.float32)
        self.sides, self.cell_area = (
            sizes[None] * np.float32(nodes.longest),
            np.square(sizes / np.float32(self.ratio)),
        )
        self.to_cells, self.from_cells = map(torch.from_numpy, (nodes.graph.to_cells, nodes.graph.from_cells))
        # A boundary with a layer of thin cells along it is a wall, and nothing moves through it.
        graph = nodes.graph
        normal = np.einsum("na,nab->bn", graph.outward, graph.to_cells)
        layered = (
            graph.following
            * np.square((normal * graph.grain.T).sum(0))
            / np.square(normal).sum(0).clip(1e-30)
        )
        self.walled = np.flatnonzero(layered > 1e-3)
        self.crossing = (normal[:, None] * normal * (WALL * layered))[..., self.walled]

    def add_walls(self, system: Tensor, fields: Tensor, stiffness: np.ndarray) -> None:
        dims, unknowns = fields.shape[1], len(stiffness)
        entries, moves = system.numpy(), fields.numpy()[..., self.walled]
        for q in range(unknowns if len(self.walled) else 0):
            p, d = divmod(q, dims)
            row = self.crossing[d] * stiffness[q]
            entries[q * (q + 1) // 2 + p * dims : q * (q + 3) // 2 + 1, self.walled] += row[: d + 1]
            entries[q - unknowns, self.walled] += (row * moves[p]).sum(0)

    def new_system(self, entries: int, like: Tensor) -> Tensor:
        return like.new_empty(entries, len(self.graph.positions))

    def accumulate(
        self, system: Tensor, warped: Tensor, valid: Tensor, terms: Terms, emphasis: np.ndarray
    ) -> np.ndarray:
        errors = np.zeros((ceil(warped.shape[1] / kernels.STRETCH), 3), np.float32)
        spread(
            kernels.accumulate_sites,
            len(errors),
            4 * warped.numel(),
            ops.array(warped, len(warped), 1, -1),
            ops.array(valid, len(warped), 1, -1),
            self.slopes(warped).numpy(),
            self.graph.from_cells,
            terms.factors,
            terms.slopes,
            emphasis,
            terms.floors,
            ops.array(system, len(system), 1, -1),
            errors,
        )
        return errors.sum(0)

    def is_short(self, step: Tensor, system: Tensor, length: float) -> bool:
        cells = (self.to_cells.permute(1, 2, 0) * step[:1, None]).sum(2) * self.ratio
        return is_short(cells.numpy(), system[:6].numpy() * self.cell_area, length)

    def limited(self, step: Tensor, longest: float) -> Tensor:
        cells = (
            (self.to_cells.permute(1, 2, 0) * step[:, None])
            .sum(2)
            .clamp_(-longest / self.ratio, longest / self.ratio)
        )
        return (self.from_cells.permute(1, 2, 0) * cells[:, None]).sum(2)
