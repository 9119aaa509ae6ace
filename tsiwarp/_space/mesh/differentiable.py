"""The operations of a query on a graph, in PyTorch, for gradients. `kernels` has the same, fused."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._space.mesh.kernels import OWN_SLOPE, RADIUS
from tsiwarp._space.mesh.metric import Graph


class Landing(NamedTuple):
    """Where moves end, each `(K, points, ...)`."""

    site: np.ndarray
    rest: np.ndarray  # from the site
    inside: np.ndarray


def _ends(graph: Graph) -> tuple[Tensor, Tensor]:
    """The two sites of each link."""
    return torch.repeat_interleave(torch.from_numpy(np.diff(graph.starts))), torch.from_numpy(
        graph.neighbours
    ).long()


def smooth(values: Tensor, graph: Graph, share: float) -> Tensor:
    own, other = _ends(graph)
    pull = torch.zeros_like(values).index_add(-1, own, values[..., other] - values[..., own])
    return values + share * pull / torch.from_numpy(np.diff(graph.starts)).clamp(min=1)


def gradient(values: Tensor, graph: Graph) -> Tensor:
    own, other = _ends(graph)
    terms = (values[..., other] - values[..., own])[..., None] * torch.from_numpy(graph.slopes).to(values)
    return values.new_zeros(*values.shape, terms.shape[-1]).index_add(-2, own, terms)


def _sample_one(
    image: Tensor, graph: Graph, site: np.ndarray, rest: Tensor, gradients: Tensor | None
) -> Tensor:
    degrees = np.diff(graph.starts)[site]
    places = np.arange(degrees.max())
    linked = places < degrees[:, None]  # rows are padded with the site itself
    table = np.where(linked, graph.neighbours[(graph.starts[site, None] + places) * linked], site[:, None])
    table, counted = np.c_[site, table], torch.from_numpy(np.c_[np.ones(len(site), bool), linked])
    near, at = torch.from_numpy(table).long(), torch.from_numpy(site).long()
    values = image[:, near]
    if gradients is None:
        result = values[..., 0] + (gradient(image, graph)[:, at] * rest).sum(-1)
    else:
        away = rest[:, None] + torch.from_numpy(graph.positions[site, None] - graph.positions[table]).to(rest)
        lengths = (
            (away @ torch.from_numpy(graph.to_cells[site]).to(rest).mT).square().sum(-1) + 1e-12
        ).sqrt()
        counted = counted & (lengths < RADIUS)
        weights = (1 / lengths - 1 / RADIUS).square() * counted
        weights = weights / weights.sum(1, keepdim=True)
        arms = OWN_SLOPE * away + (1 - OWN_SLOPE) * (weights[..., None] * away).sum(1, keepdim=True)
        result = values[..., 0] + (
            weights * (values - values[..., :1] + (gradients[:, near] * arms).sum(-1))
        ).sum(-1)
    values = torch.where(counted, values, values[..., :1])
    return result.clamp(values.amin(-1), values.amax(-1))


def sample(
    images: Tensor, moves: Tensor | None, graph: Graph, landing: Landing, gradients: Tensor | None
) -> Tensor:
    """As the kernels do it. The result follows a small change of the `(K, dims, sites)` moves."""
    rest = torch.from_numpy(landing.rest).to(images)
    if moves is not None:
        to_cells, from_cells = (
            torch.from_numpy(m[landing.site]).to(images) for m in (graph.to_cells, graph.from_cells)
        )
        change = (to_cells @ (moves - moves.detach()).mT[..., None])[..., 0]
        outward = torch.from_numpy(graph.outward[landing.site] * (landing.inside < 1)[..., None]).to(images)
        rest = (
            rest
            + (from_cells @ (change - outward * (change * outward).sum(-1, keepdim=True))[..., None])[..., 0]
        )
    return torch.stack(
        [
            _sample_one(image, graph, landing.site[k], rest[k], None if gradients is None else gradients[k])
            for k, image in enumerate(images)
        ]
    )
