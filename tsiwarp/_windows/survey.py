"""Measure how well a fitted window aligns, as a whole and patch by patch."""

from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._training.gauss_newton import aligned
from tsiwarp._training.pyramid import Level
from tsiwarp._transforms import trajectory

PATCH = 3  # maps have one value for this many pixels along each axis


class Scores(NamedTuple):
    """Mismatches are mean absolute differences of aligned frames, over the frames' own contrast."""

    unexplained: float  # the interval's mismatch over its mismatch without any motion
    mismatch: float  # of the interval's two frames
    before: float  # of the first with the frame before it; NaN if there is none
    after: float
    erratic: float  # the part of the mismatch that is neither a steady change nor fine noise
    unlike: (
        float  # 1 less the correlation of the aligned frames' slopes, which a change of scale leaves alone
    )
    folded: float  # share of the picture's edges that the transform folds over


class Maps(NamedTuple):
    """Mean absolute values in each patch, summed over the channels."""

    in_place: Tensor  # the change between the interval's frames, without any motion
    change: Tensor  # the same, at the two ends of each trajectory
    mismatch: Tensor  # between them, aligned
    surprises: Tensor  # (2, ...): by which each neighbour misses the line through the aligned frames


def patches(values: Tensor, edges: Edges) -> Tensor:
    return ops.resize(values, [ceil(size / PATCH) for size in values.shape[-len(edges) :]], edges, 0.6)


def _shapes(fields: Tensor, mix: Tensor, pictures: Tensor, seen: Tensor, edges: Edges) -> tuple[float, float]:
    """`unlike` and `folded`. Sliding along a front is harmless, so only folds across one count."""
    shape = seen.shape
    moves = torch.tensordot(
        mix, ops.resize(trajectory.rescale(fields, fields.shape[2:], shape), shape, edges), 1
    )
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if not axes:
        return 0.0, 0.0
    slope, other = torch.stack(torch.gradient(pictures, dim=[axis + 1 for axis in axes]), 1) * seen
    unlike = 1 - ((slope * other).sum() + 1e-8) / (slope.norm() * other.norm() + 1e-8)
    strain = torch.stack(torch.gradient(moves[:, axes], dim=[axis + 2 for axis in axes]), 1)
    steepness = slope.square().sum(0)
    across = (strain * slope * slope[:, None]).sum((1, 2)).amin(0)
    return float(unlike), float(
        (steepness.sqrt() * (across < -steepness)).sum() / (steepness.sqrt().sum() + 1e-9)
    )


def survey(
    level: Level, fields: Tensor, mix: Tensor, nodes: Tensor, left: int, edges: Edges
) -> tuple[Scores, Maps]:
    """`fields` are dense on this level and in its pixels, and `mix` moves each frame as in `ops.displace`."""
    pair, gaps, spatial = slice(left, left + 2), nodes.diff().tolist(), [1] * len(edges)
    sides = [(side, i) for side, i in enumerate((left - 1, left + 1)) if 0 <= i < len(gaps)]
    maps = fields.new_zeros(8, *level.shape)
    change, mismatch, pictures, surprises = maps[0], maps[1], maps[6:], maps[4:6]
    contrast, erratic, around = 1e-3, 0.0, [float("nan")] * 2
    for channel in range(len(level.values)):
        warped, valid = aligned(level, channel, fields, mix, edges)
        steps, usable = warped.diff(dim=0), valid[1:] * valid[:-1]
        change += level.values[channel, pair].diff(dim=0)[0].abs_()
        mismatch += steps[left].abs() * usable[left]
        pictures += warped[pair]
        maps[2] += usable[left] / len(level.values)
        least = steps[left] * usable[left]
        spread = warped[pair] - warped[pair].flatten(1).mean(1).view(2, *spatial)
        contrast += float(spread.abs_().mul_(usable[left]).mean())
        for side, i in sides:
            surprise = torch.sub(steps[i], steps[left], alpha=gaps[i]) * (2 / gaps[i] / (1 + gaps[i]))
            surprises[side] += surprise.abs() * usable[i] * usable[left]
            least = torch.where(surprise.abs() < least.abs(), surprise, least)
            around[side] = (around[side] if channel else 0) + float((steps[i].abs() * usable[i]).mean())
        erratic += float(patches(least, edges).abs().mean())
    # A small, fast object leaves no change halfway, so look for it at both ends of the trajectory.
    ends, inside = ops.displace(change.expand(2, 1, *level.shape), fields, mix[pair], edges)
    maps[3] = ends[:, 0].mean(0) * inside[0, 0] * inside[1, 0]
    total, small = float(mismatch.mean()), patches(maps, edges)
    scores = Scores(
        total / (float(maps[3].mean()) + 1e-6),
        total / contrast,
        around[0] / contrast,
        around[1] / contrast,
        erratic / contrast,
        *_shapes(fields, mix[pair], small[6:], small[2], edges),
    )
    return scores, Maps(small[0], small[3], small[1], small[4:6])
