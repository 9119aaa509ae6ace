"""Measure how well a fitted window aligns: where to fall back on a plain blend, and what to warn of."""

from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._training.gauss_newton import aligned
from tsiwarp._training.pyramid import Level
from tsiwarp._training.settings import Settings
from tsiwarp._transforms import trajectory
from tsiwarp.warping import jacobian_determinant

PATCH = 4  # maps of trust and noise have one value for this many pixels along each axis


class Scores(NamedTuple):
    """Mismatches are mean absolute differences of aligned frames, over the frames' own contrast."""

    unexplained: float  # the interval's mismatch over its mismatch without any motion
    mismatch: float  # of the interval's two frames
    before: float  # of the first with the frame before it; NaN if there is none
    after: float
    erratic: float  # the part of the mismatch that is not a steady change
    folded: float  # share of the picture's edges that the transform folds over


def _patches(values: Tensor, edges: Edges) -> Tensor:
    return ops.resize(values, [ceil(size / PATCH) for size in values.shape[-len(edges) :]], edges, 0.6)


def _folded(fields: Tensor, mix: Tensor, picture: Tensor, edges: Edges) -> float:
    shape = picture.shape
    small = ops.resize(trajectory.rescale(fields, fields.shape[2:], shape), shape, edges)
    folds = jacobian_determinant(torch.tensordot(mix, small, 1)).amin(0) < 0
    return float((picture * folds).sum() / (picture.sum() + 1e-9))


def survey(level: Level, fields: Tensor, mix: Tensor, nodes: Tensor, left: int, edges: Edges, settings: Settings) -> tuple[Scores, Tensor]:
    """The scores, and a map from 0 to 1 of how much a plain blend is to be preferred.

    `fields` are dense on this level and in its pixels, and `mix` moves each frame as in `ops.displace`.
    """
    pair, count = slice(left, left + 2), len(mix)
    maps = fields.new_zeros(count + 3, *level.shape)  # change, detail, contrast, erratic, then each pair
    for channel in range(len(level.values)):
        warped, valid = aligned(level, channel, fields, mix, edges)
        steps, usable = warped.diff(dim=0), valid[1:] * valid[:-1]
        maps[4:] += steps.abs() * usable
        maps[0] += level.values[channel, pair].diff(dim=0)[0].abs()
        middle = warped[pair].mean(0)
        maps[1] += (middle - ops.blur(middle, edges, 1.0)).abs() * usable[left]
        maps[2] += (warped[pair] - warped[pair].flatten(1).mean(1).view(2, *[1] * len(edges))).abs().mean(0) * usable[left]
        rates = steps / nodes.diff().to(steps).view(-1, *[1] * len(edges))
        others = [(rates[i] - rates[left]).abs() * usable[i] for i in (left - 1, left + 1) if 0 <= i < count - 1]
        maps[3] += torch.stack([steps[left].abs(), *others]).amin(0) * usable[left]
    # A small, fast object leaves no change halfway, so look for it at both ends of the trajectory.
    change, inside = ops.displace(maps[:1].expand(2, *maps[:1].shape), fields, mix[pair], edges)
    maps[0] = change[:, 0].mean(0) * inside[0, 0] * inside[1, 0]
    total_change, _, contrast, erratic, *pairs = (maps.flatten(1).mean(1) + 1e-7).tolist()
    contrast += 1e-3
    unexplained = pairs[left] / max(total_change, 1e-6)
    before, after = (pairs[i] / contrast if 0 <= i < count - 1 else float("nan") for i in (left - 1, left + 1))
    patches = _patches(maps[[0, 1, 4 + left]], edges)
    folded = _folded(fields, mix[pair], patches[1], edges)

    local_change, local_mismatch = ops.blur(patches[::2], edges, settings.trust_blur)
    ratio = local_mismatch / (local_change + 1e-4) + settings.distrust_spread * min(unexplained, 1)
    distrust = ((ratio - settings.distrust_from) / settings.distrust_span).clamp(0, 1)
    return Scores(unexplained, pairs[left] / contrast, before, after, erratic / contrast, folded), distrust


def noise_map(level: Level, fields: Tensor, mix: Tensor, left: int, edges: Edges, settings: Settings) -> Tensor:
    """From 0 to 1, how much of the finest detail the interval's two frames do not share."""
    pair = Level(level.values[:, left : left + 2], None)
    detail = fields.new_zeros(2, *level.shape)
    for channel in range(len(level.values)):
        warped, inside = aligned(pair, channel, fields, mix[left : left + 2], edges)
        warped -= ops.blur(warped, edges, settings.denoise_blur)
        detail[0] += (warped[1] - warped[0]).abs_().mul_(inside[0]).mul_(inside[1])
        detail[1] += (warped[1] + warped[0]).abs_()
    unshared, shared = _patches(detail, edges)
    return ((unshared / (shared + 1e-5) - settings.denoise_from) / (1 - settings.denoise_from)).clamp(0, 1)
