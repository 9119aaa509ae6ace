"""Tell a table of a mesh's nodes, or of particles, from a curve."""

import numpy as np

ROUGH = 0.05  # mean step from row to row, over the range; along a curve it is less
FEWEST = 12  # rows, for which that can be told


def is_rough(column: np.ndarray) -> bool:
    steps = np.abs(np.diff(column))
    return len(column) >= FEWEST and bool(np.nanmean(steps) > max(ROUGH, 4 / len(steps)) * np.ptp(column))


def are_nodes(coordinates: np.ndarray) -> bool:
    """Of columns called x, y and perhaps z. Along a curve, x is in order and the others are smooth."""
    steps = np.diff(coordinates[:, 0])
    ordered = (steps > 0).all() or (steps < 0).all()
    return bool(np.isfinite(coordinates).all() and (not ordered or any(map(is_rough, coordinates.T[1:]))))


def unnamed_coordinates(first: np.ndarray, second: np.ndarray) -> list[int]:
    """Of two tables: the columns that are the same in both and jump from row to row, if there are others."""
    if first.shape != second.shape:
        return []
    same = [k for k in range(first.shape[1]) if np.array_equal(first[:, k], second[:, k], equal_nan=True)]
    return [k for k in same if len(same) < first.shape[1] and is_rough(first[:, k])]
