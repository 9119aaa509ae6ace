"""Linear filters along one axis, as tables with the boundary built in."""

from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np
from torch import Tensor, from_numpy

from tsiwarp._core.boundary import Sides
from tsiwarp._core.sampling_constants import MARGIN

SPLINE_POLE = 3**0.5 - 2


class Taps(NamedTuple):
    """`out[i] = sum(weight[i] * x[pixels[i]])`, both of shape `(outputs, taps)`.

    `regular` is (first, last, stride): those outputs share their weights, and their indices
    advance by `stride`.
    """

    pixels: np.ndarray
    weight: np.ndarray
    regular: tuple[int, int, int]

    def apply(self, values: Tensor, axis: int) -> Tensor:
        index = from_numpy(self.pixels).to(values.device)
        weight = from_numpy(self.weight).to(values.dtype).to(values.device)
        weight = weight.view(*weight.shape, *[1] * (values.ndim - 1 - axis % values.ndim))
        total = values.index_select(axis, index[:, 0]) * weight[:, 0]
        for tap in range(1, index.shape[1]):
            total = total + values.index_select(axis, index[:, tap]) * weight[:, tap]
        return total


def _table(index: np.ndarray, weight: np.ndarray, stride: float) -> Taps:
    middle = len(index) // 2
    away = np.arange(len(index))[:, None] - middle
    in_step = index == index[middle] + away * stride
    alike = np.flatnonzero((in_step & (weight == weight[middle])).all(1))
    # At stride 2 the kernel reads taps in adjacent pairs, which an edge can fold apart.
    paired = index.shape[1] % 2 == 0 and (index[middle, 1::2] - index[middle, ::2] == 1).all()
    usable = (stride == 1 or (stride == 2 and paired)) and alike[-1] - alike[0] == len(alike) - 1
    regular = (int(alike[0]), int(alike[-1]) + 1, int(stride)) if usable else (0, 0, 1)
    return Taps(index.astype(np.int32), weight, regular)


def fold(index: np.ndarray, size: int, sides: Sides) -> np.ndarray:
    """The pixels that stand in for indices beyond the edges; open edges repeat their last pixel."""
    if sides[0] == "periodic":
        return (index % size).astype(np.int32)
    while index.min() < 0 or index.max() >= size:
        index = np.where(index < 0, -1 - index if sides[0] == "wall" else 0, index)
        index = np.where(index >= size, 2 * size - 1 - index if sides[1] == "wall" else size - 1, index)
    return index.astype(np.int32)


@lru_cache(512)
def resampling(size: int, new_size: int, sigma: float, sides: Sides) -> Taps:
    """Resample with a Gaussian of `sigma` input pixels, or linearly if `sigma` is zero."""
    centres = (np.arange(new_size)[:, None] + 0.5) * size / new_size - 0.5
    reach = max(1, ceil(2.3 * sigma))
    index = np.floor(centres).astype(int) + np.arange(-reach + (size != new_size), reach + 1)
    distance = np.abs(index - centres)
    weight = np.exp(-0.5 * (distance / sigma) ** 2) if sigma else 1 - distance
    return _table(
        fold(index, size, sides), (weight / weight.sum(1, keepdims=True)).astype(np.float32), size / new_size
    )


def difference(size: int) -> Taps:
    """Central, and one-sided at the ends."""
    index = (np.arange(size)[:, None] + [-1, 1]).clip(0, size - 1)
    return _table(index, (np.array([-1, 1]) / np.diff(index).clip(1)).astype(np.float32), 1)


@lru_cache(64)
def spline_prefilter(size: int, sides: Sides, double: bool) -> Taps:
    """Cubic B-spline coefficients of the samples, with `MARGIN` more at each end.

    The filter is cut where it falls below the precision. Open edges continue the samples by point
    reflection, so that a ramp stays a ramp up to the edge.
    """
    reach, precision = (27, np.float64) if double else (9, np.float32)
    offsets = np.arange(-reach, reach + 1)
    index = np.arange(-MARGIN, size + MARGIN)[:, None] + offsets
    response = SPLINE_POLE ** np.abs(offsets)
    weight = np.tile(response / response.sum(), (len(index), 1))
    if "open" not in sides or size == 1:
        return _table(fold(index, size, sides), weight.astype(precision), 1)
    end_index, end_weight = np.tile([0, size - 1], (len(index), 1)), np.zeros((len(index), 2))
    while index.min() < 0 or index.max() >= size:
        for side, (end, outward) in enumerate([(0, -1), (size - 1, 1)]):
            beyond = (index - end) * outward > 0
            index = np.where(beyond, 2 * end - index + outward * (sides[side] == "wall"), index)
            if sides[side] == "open":
                end_weight[:, side] += 2 * (weight * beyond).sum(1)
                weight = np.where(beyond, -weight, weight)
    end_index = np.where(end_weight == 0, index[:, :1], end_index)
    return _table(np.hstack([index, end_index]), np.hstack([weight, end_weight]).astype(precision), 1)
