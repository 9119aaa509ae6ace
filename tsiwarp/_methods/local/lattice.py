"""Find the cells of a magnified plot. What changes between its frames has steps only at the cells' edges."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

LINES = 48, 1000  # along each axis: for a first look, and for the edges themselves
RADII = (1, 2, 4, 8, 16)  # within which an edge must be the strongest; the one that suits the cells wins
PROMINENT = 1.3  # an edge's steps over the mean within that radius
FEWEST = 5  # cells along an axis
UNIFORM = 0.15  # share of the steps along another axis, below which an axis has none to speak of
REGULAR = 0.75  # share of the edges that must lie one cell from the last, to a pixel
AT_EDGES = 0.1  # share of all steps that must lie at edges, beyond what chance puts there


def _profile(frames: np.ndarray, axis: int, most: int) -> np.ndarray:
    """Channels are added up, since movies hold their colours at half the resolution."""
    lines = np.moveaxis(frames, axis, -1)
    count = most ** (1 / max(lines.ndim - 3, 1))
    lines = lines[:, :, *(slice(None, None, max(int(size / count), 1)) for size in lines.shape[2:-1])].sum(1)
    return np.abs(np.diff(lines[1:] - lines[:-1])).reshape(-1, lines.shape[-1] - 1).sum(0, dtype=float)


def _starts(profile: np.ndarray) -> np.ndarray | None:
    total, best, found = profile.sum(), AT_EDGES, None
    if np.abs(np.diff(profile)).sum() <= 2 * AT_EDGES * total:
        return None
    for radius in RADII:
        around = sliding_window_view(np.pad(profile, radius), 2 * radius + 1)
        least = np.maximum(PROMINENT * around.mean(1), 0.05 * profile.mean())
        edges = np.flatnonzero((profile == around.max(1)) & (profile > least))
        if len(edges) <= FEWEST:
            break
        size = np.median(gaps := np.diff(edges))
        excess = profile[edges].sum() / total - 1 / size
        if excess > best and np.average(np.abs(gaps - size) <= 1, weights=profile[edges[1:]]) > REGULAR:
            best, found = excess, (edges, size)
    if found is None:
        return None
    edges, size = found
    while len(close := np.flatnonzero(np.diff(edges) < 0.7 * size)):
        edges = np.delete(edges, close + (profile[edges[close + 1]] < profile[edges[close]]))
    # Where nothing changes, no edge shows. Such stretches are split evenly.
    bounds, starts = np.r_[0, edges + 1, len(profile) + 1], np.zeros(len(profile) + 1, bool)
    gaps = np.diff(bounds)
    numbers = np.r_[0, np.rint(gaps / np.r_[size, gaps[np.abs(gaps - size) <= 1]].mean()).clip(1).cumsum()]
    starts[np.rint(np.interp(np.arange(numbers[-1]), numbers, bounds)).astype(int)] = True
    return starts


def find_lattice(frames: Tensor) -> list[np.ndarray] | None:
    """For each spatial axis of `(K, C, *spatial)`, which pixels begin a cell.

    An axis along which nothing differs shows no cells, and keeps its pixels.
    """
    values, axes = frames.detach().cpu().numpy(), range(2, frames.ndim)
    if min(frames.shape[2:]) < 2 * FEWEST:
        return None
    for most in LINES:
        profiles, found = [_profile(values, axis, most) for axis in axes], []
        for profile in profiles:
            uniform = profile.sum() < UNIFORM * max(other.sum() for other in profiles)
            if (starts := np.ones(len(profile) + 1, bool) if uniform else _starts(profile)) is None:
                return None
            found.append(starts)
    return found


def cell_means(frames: Tensor, owners: list[Tensor]) -> Tensor:
    for axis, owner in enumerate(owners, 2):
        counts = owner.bincount().view(-1, *[1] * (frames.ndim - axis - 1))
        totals = frames.new_zeros(*frames.shape[:axis], len(counts), *frames.shape[axis + 1 :])
        frames = totals.index_add(axis, owner, frames) / counts
    return frames
