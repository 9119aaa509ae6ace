"""Lay a mesh's values out as pixels or along a line, so that they can be drawn without a display."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import minimum_filter
from scipy.sparse.csgraph import depth_first_order
from torch import Tensor

from tsiwarp._space.mesh.space import MeshSpace

SIDE, VOLUME_SIDE = 640, 128  # pixels along the longest axis
MARGIN = 0.75  # cells from the nearest site within which a pixel is on the mesh


@dataclass(frozen=True)
class Canvas:
    """Each pixel's place among the mesh's values, or -1 off the mesh. A volume has only its middle slices."""

    lookup: Tensor
    axes: Tensor  # (picture's axes, mesh's coordinates)

    def __call__(self, values: Tensor) -> Tensor:
        """From `(C, P)`. Pixels off the mesh are infinite."""
        return values.detach()[:, self.lookup].masked_fill_(self.lookup < 0, torch.inf)

    def moves(self, field: Tensor) -> Tensor:
        return self(self.axes.to(field) @ field).nan_to_num(posinf=0)


def _view(positions: np.ndarray, side: int) -> list[np.ndarray]:
    """Pixels along each axis. Where a few large cells make a far field, the view keeps to the others."""
    whole, core = np.quantile(positions, [0, 1], axis=0), np.quantile(positions, [0.1, 0.9], axis=0)
    centre, size = core.mean(0), np.ptp(core, axis=0).max()
    low, high = np.maximum(whole[0], centre - size), np.minimum(whole[1], centre + size)
    counts = np.rint(side * (high - low) / (high - low).max()).clip(side // 8).astype(int)
    return [np.linspace(*ends) for ends in zip(low, high, counts, strict=True)]


def _sites_at(space: MeshSpace, points: np.ndarray) -> np.ndarray:
    landing = space.locate(points)
    site = landing.site[0]
    away = np.einsum("pab,pb->pa", space.graph.to_cells[site], points - space.graph.positions[site])
    return np.where((landing.inside[0] > 0.7) | (np.linalg.norm(away, axis=1) < MARGIN * 0.7), site, -1)


def _surface(space: MeshSpace) -> tuple[np.ndarray, list[int]]:
    """Seen from both sides along its shallowest axis, side by side."""
    positions = space.graph.positions
    *plane, depth = np.argsort(-np.ptp(positions, axis=0).round(3), kind="stable")
    lines = _view(positions[:, plane], SIDE // 2)
    pixels = tuple(
        np.searchsorted(line, positions[:, axis]).clip(max=len(line) - 1)
        for line, axis in zip(lines, plane, strict=True)
    )
    reach, views = int(np.median(space.spacing(torch.zeros(())).numpy()) / np.diff(lines[0]).mean()) + 1, []
    for sign in (-1, 1):
        nearest = np.full([len(line) for line in lines], np.inf)
        np.minimum.at(nearest, pixels, sign * positions[:, depth])
        nearest = minimum_filter(nearest, 2 * reach + 1)
        points, seen = np.zeros((*nearest.shape, 3)), np.isfinite(nearest)
        points[..., plane], points[..., depth] = (
            np.stack(np.meshgrid(*lines, indexing="ij"), -1),
            sign * nearest,
        )
        views.append(np.full(nearest.shape, -1))
        views[-1][seen] = _sites_at(space, points[seen])
    return np.concatenate(views).T[::-1], plane[::-1]


def _along(space: MeshSpace) -> np.ndarray:
    """A line by its coordinate, and a curve by its sites in their order."""
    positions = space.graph.positions
    if space.dims == 1:
        return _sites_at(space, np.linspace(positions.min(), positions.max(), 2 * SIDE)[:, None])
    order, left = [], np.ones(space.size, bool)
    for start in np.lexsort([-positions[:, 0], np.diff(space.graph.starts)]):
        if left[start]:
            order.append(depth_first_order(space.stage.links, start, return_predecessors=False))
            left[order[-1]] = False
    return np.concatenate(order)


def canvas(space: MeshSpace) -> Canvas:
    if "canvas" in space.derived:
        found: Canvas = space.derived["canvas"]
        return found
    axes = list(range(space.dims))[::-1]
    if space.dimension == 1:
        sites, axes = _along(space), axes[-1:]
    elif space.dimension < space.dims:
        sites, axes = _surface(space)
    else:
        lines = _view(space.graph.positions, SIDE if space.dims == 2 else VOLUME_SIDE)[::-1]
        lines[-2] = lines[-2][::-1]  # y points up
        sites = np.full([len(line) for line in lines], -1)
        for cut in (
            [(*[slice(None)] * a, slice(n // 2, n // 2 + 1)) for a, n in enumerate(sites.shape)]
            if space.dims == 3
            else [()]
        ):
            points = np.stack(np.meshgrid(*lines, indexing="ij", copy=False)[::-1], -1)[cut]
            sites[cut] = _sites_at(space, points.reshape(-1, space.dims)).reshape(points.shape[:-1])
    places = space.gather(torch.arange(len(space.owner)), exact=True).numpy()
    directions = space.frame.axes.T[axes] * np.array([1, -1, 1])[-len(axes) :, None]
    space.derived["canvas"] = Canvas(
        torch.from_numpy(np.where(sites < 0, -1, places[sites])), torch.from_numpy(directions)
    )
    return canvas(space)
