"""Sampling of images at any positions: the only home of `grid_sample`.

Images are `(N, C, *spatial)`. Positions are `(N, D, *points)` in pixels, with `points` of as many
axes as `spatial`, and their components in array-axis order.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tsiwarp._core.boundary import Edges, Sides
from tsiwarp._core.sampling_constants import MARGIN
from tsiwarp._core.taps import fold, spline_prefilter


def pixel_grid(shape: Sequence[int], like: Tensor) -> Tensor:
    """Each pixel's own position, `(D, *shape)`."""
    axes = [torch.arange(size, dtype=like.dtype, device=like.device) for size in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def _fold_axis(position: Tensor, size: int, sides: Sides) -> Tensor:
    if sides[0] == "periodic":
        return torch.remainder(position + 0.5, size) - 0.5
    if sides == ("wall", "wall"):
        position = torch.remainder(position + 0.5, 2 * size) - 0.5
    if sides[0] == "wall":
        position = torch.where(position < -0.5, -1 - position, position)
    if sides[1] == "wall":
        position = torch.where(position > size - 0.5, 2 * size - 1 - position, position)
    return position.clamp(-0.5 * (sides[0] == "wall"), size - 1 + 0.5 * (sides[1] == "wall"))


def folded(positions: Tensor, shape: Sequence[int], edges: Edges) -> list[Tensor]:
    return [_fold_axis(positions[:, d], size, edges[d]) for d, size in enumerate(shape)]


def _extend(image: Tensor, edges: Edges) -> Tensor:
    for axis, sides in enumerate(edges, 2):
        index = fold(np.arange(-MARGIN, image.shape[axis] + MARGIN), image.shape[axis], sides)
        image = image.index_select(axis, torch.from_numpy(index).to(image.device))
    return image


def _lookup(extended: Tensor, axes: Sequence[Tensor], mode: str = "bilinear") -> Tensor:
    """`grid_sample` on an image with a margin, at pixel coordinates given axis by axis."""
    sizes = extended.shape[2:]
    unit = [(x + MARGIN) * (2 / (size - 1)) - 1 for x, size in zip(axes, sizes, strict=True)]
    if len(unit) == 1:
        grid = torch.stack([unit[0], torch.zeros_like(unit[0])], -1)[:, None]
        return grid_sample(extended[:, :, None], grid, mode, align_corners=True)[:, :, 0]
    return grid_sample(extended, torch.stack(unit[::-1], -1), mode, align_corners=True)


def sample(image: Tensor, positions: Tensor, edges: Edges, mode: str = "bilinear") -> Tensor:
    """Multilinear values at `positions`, or with `mode="nearest"` those of the nearest pixels."""
    return _lookup(_extend(image, edges), folded(positions, image.shape[2:], edges), mode)


def spline_coefficients(image: Tensor, edges: Edges) -> Tensor:
    for axis, sides in enumerate(edges, 2):
        image = spline_prefilter(image.shape[axis], sides, image.dtype == torch.float64).apply(image, axis)
    return image


def _paired_taps(x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The four cubic B-spline taps around `x`, as (weight, position) of two linear ones."""
    cell = x.detach().floor()
    f = x - cell
    e = 1 - f
    inner_left, outer_right = 2 / 3 - f * f * (1 - f / 2), f**3 / 6
    left = e**3 / 6 + inner_left
    return [(left, cell - 1 + inner_left / left), (1 - left, cell + 1 + outer_right / (1 - left))]


def sample_spline(coefficients: Tensor, positions: Tensor, edges: Edges) -> Tensor:
    """Cubic B-spline values at `positions`, from `2^D` linear lookups."""
    shape = [size - 2 * MARGIN for size in coefficients.shape[2:]]
    total = coefficients.new_zeros(())
    for taps in product(*map(_paired_taps, folded(positions, shape, edges))):
        value = _lookup(coefficients, [position for _, position in taps])
        for weight, _ in taps:
            value = value * weight[:, None]
        total = total + value
    return total


def cell_range(image: Tensor, positions: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    """The least and the greatest of the `2^D` pixels around each position."""
    extended = _extend(image, edges)
    cells = [x.detach().floor() for x in folded(positions, image.shape[2:], edges)]
    low = high = _lookup(extended, cells, "nearest")
    for corner in list(product(*[(cell, cell + 1) for cell in cells]))[1:]:
        value = _lookup(extended, corner, "nearest")
        low, high = torch.minimum(low, value), torch.maximum(high, value)
    return low, high


def inside(positions: Tensor, shape: Sequence[int], edges: Edges) -> Tensor:
    """1 within the frame, fading to 0 one pixel beyond an open edge; `(N, 1, *points)`."""
    weight = torch.ones_like(positions[:, 0])
    for d, (size, (low, high)) in enumerate(zip(shape, edges, strict=True)):
        if low == "open":
            weight = weight * (positions[:, d] + 1).clamp(0, 1)
        if high == "open":
            weight = weight * (size - positions[:, d]).clamp(0, 1)
    return weight[:, None]


def fill_holes(image: Tensor, holes: Tensor) -> Tensor:
    """Give each hole its nearest pixel's value, so that filters near it see plausible data."""
    from scipy.ndimage import distance_transform_edt

    planes = []
    for plane, hole in zip(image.flatten(0, 1), holes.flatten(0, 1), strict=True):
        if hole.all():
            plane = torch.zeros_like(plane)
        elif hole.any():
            nearest = distance_transform_edt(hole.cpu().numpy(), return_distances=False, return_indices=True)
            plane = plane[tuple(torch.from_numpy(nearest).to(plane.device))]
        planes.append(plane)
    return torch.stack(planes).view(image.shape)
