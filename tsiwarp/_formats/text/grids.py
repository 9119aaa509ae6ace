"""Find the grid that rows of coordinates lie on."""

from math import prod
from typing import NamedTuple

import numpy as np

JITTER = 0.02  # of a grid's spacing, by which printing may have rounded a coordinate
FILLED = 0.3  # the least share of a grid's points that have a row, as where vectors were masked out


class Grid(NamedTuple):
    shape: tuple[int, ...]
    places: np.ndarray  # the flat index of each row


def _lines(values: np.ndarray) -> np.ndarray:
    """The number of the grid line that each value lies on."""
    distinct, place = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    apart = gaps > JITTER * np.median(gaps[gaps > 0.5 * gaps.mean()]) if len(gaps) else gaps > 0
    return np.r_[0, np.cumsum(apart)][place]


def find_grid(coordinates: np.ndarray, titled: bool) -> Grid | None:
    """For rows of (x, y) or (x, y, z), with axes (z, y, x). Untitled columns must fill their grid."""
    if not np.isfinite(coordinates).all():
        return None
    for number in (lambda values: np.unique(values, return_inverse=True)[1], _lines):
        lines = [line for line in map(number, coordinates.T[::-1]) if line.any() or not titled]
        shape = tuple(int(line.max()) + 1 for line in lines)
        if (
            len(shape) > 1
            and min(shape) > 1
            and len(coordinates) >= max((FILLED if titled else 1) * prod(shape), 2 * max(shape))
        ):
            places = np.ravel_multi_index(lines, shape)
            if len(np.unique(places)) == len(places):
                return Grid(shape, places)
    return None
