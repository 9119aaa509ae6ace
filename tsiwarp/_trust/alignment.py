"""Measure how well a fitted window aligns, as a whole and patch by patch."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space

PATCH = 3  # maps have one value for this many pixels along each axis
FINE = 2.5  # pixels; structure below this size counts as fine


class Scores(NamedTuple):
    """Mismatches are mean absolute differences of aligned frames, over the frames' own contrast."""

    unexplained: float  # the interval's mismatch over its mismatch without any motion
    misplaced: float  # the same for fine structure alone, which a change of brightness leaves alone
    mismatch: float  # of the interval's two frames
    before: float  # of the first with the frame before it, per interval length; NaN if there is none
    after: float
    erratic: float  # the part of the mismatch that is neither a steady change nor fine noise
    unlike: float  # 1 less the correlation of the aligned frames' slopes
    folded: float  # share of the picture's edges that the transform folds over
    ambiguous: float = 0.0  # by how much candidates that fit about equally well disagree


class Maps(NamedTuple):
    """Absolute values, summed over the channels: on pixels while measuring, and on patches afterwards."""

    change: Tensor  # between the interval's frames, without any motion
    fine_change: Tensor  # the same without its local mean
    carried: Tensor  # these two, averaged over the two ends of each trajectory
    fine_carried: Tensor
    mismatch: Tensor  # between the interval's frames, aligned
    fine_mismatch: Tensor
    before: Tensor  # by which the neighbour misses the line through the aligned frames
    after: Tensor
    disagreement: Tensor  # between the means of the two frames, aligned and in place
    first: Tensor  # the aligned frames themselves
    second: Tensor
    seen: Tensor  # where both have data


def patches(values: Tensor, space: Space) -> Tensor:
    return space.coarser(PATCH).resample(values, 0.6)


def _shapes(moves: Tensor, maps: Maps, space: Space) -> tuple[float, float]:
    """`unlike` and `folded`. Sliding along a front is harmless, so only folds across one count."""
    seen = maps.seen * space.spacing(moves)
    slope, other = (space.gradient(x) * seen for x in (maps.first, maps.second))
    unlike = 1 - ((slope * other).sum() + 1e-8) / (slope.norm() * other.norm() + 1e-8)
    squared, strain = slope.square().sum(0), space.gradient(moves).transpose(0, 1)
    folds = (strain * slope * slope[:, None]).sum((1, 2)).amin(0) < -squared
    return float(unlike), float((squared.sqrt() * folds).sum() / (squared.sqrt().sum() + 1e-9))


def measure_alignment(
    level: Level, fields: Tensor, mix: Tensor, nodes: Tensor, left: int
) -> tuple[Scores, Maps]:
    """`fields` are dense on this level and in its unit; `mix` moves each frame as in `Space.displace`."""
    space = level.space
    pair, gaps, spatial = slice(left, left + 2), nodes.diff().tolist(), [1] * len(space.shape)
    sides = [(side, i) for side, i in enumerate((left - 1, left + 1)) if 0 <= i < len(gaps)]
    planes = fields.new_zeros(len(Maps._fields), *space.shape)
    maps, contrast, erratic, around = Maps(*planes), 1e-3, 0.0, [float("nan")] * 2
    for channel in range(len(level.values)):
        warped, valid = level.aligned(channel, fields, mix)
        steps, usable = warped.diff(dim=0), valid[1:] * valid[:-1]
        seen = usable[left]
        given = level.only(pair).channel(channel)
        both = torch.stack([given[1] - given[0], steps[left]])
        maps.disagreement.add_((warped[pair] - given).mean(0).abs_())
        fine, least = (both - space.blur(both, FINE)).abs_(), steps[left] * seen
        maps.change.add_(both[0].abs())
        maps.fine_change.add_(fine[0])
        maps.mismatch.add_(least.abs())
        maps.fine_mismatch.addcmul_(fine[1], seen)
        maps.first.add_(warped[left])
        maps.second.add_(warped[left + 1])
        maps.seen.add_(seen)
        spread = warped[pair] - warped[pair].flatten(1).mean(1).view(2, *spatial)
        contrast += float(spread.abs_().mul_(seen).mean())
        for side, i in sides:
            surprise = torch.sub(steps[i], steps[left], alpha=gaps[i]) * (2 / gaps[i] / (1 + gaps[i]))
            (maps.after if side else maps.before).addcmul_(surprise.abs() * usable[i], seen)
            least = torch.where(surprise.abs() < least.abs(), surprise, least)
            outer = float((steps[i].abs() * usable[i]).mean()) / gaps[i]
            around[side] = (around[side] if channel else 0) + outer
        erratic += float(patches(least, space).abs().mean())
    # A small, fast object leaves no change halfway, so look for it at both ends of the trajectory.
    ends, inside = space.displace(planes[:2].expand(2, *planes[:2].shape), fields, mix[pair])
    planes[2:4] = ends.mean(0) * inside[0] * inside[1]
    small = patches(planes, space)
    maps, means = Maps(*small), Maps(*small.flatten(1).mean(1))
    coarse = space.holding(small)
    unlike, folded = _shapes(
        torch.tensordot(mix[pair], coarse.resample_moves(fields, space), 1), maps, coarse
    )
    scores = Scores(
        unexplained=float(means.mismatch / (means.carried + 1e-6)),
        misplaced=float(means.fine_mismatch / (means.fine_carried + 1e-6)),
        mismatch=float(means.mismatch) / contrast,
        before=around[0] / contrast,
        after=around[1] / contrast,
        erratic=erratic / contrast,
        unlike=unlike,
        folded=folded,
    )
    return scores, maps
