"""Estimate the absolute error at each pixel from what the aligned frames disagree on."""

from itertools import pairwise

import torch
from torch import Tensor

from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import Scores

# Shares of each symptom in the error halfway through an interval; `benchmarks/accuracy.py` checks them.
ERRATIC = 0.55  # of the change that the neighbouring frames do not continue
OVERFIT = 0.7  # more of it, times the unexplained share: a poor fit hides mismatch by chance
BROAD = 0.55  # of a bend that is the same over a wide area, the part that is real change and not misfit
SHARED = 0.3  # of a bend that both neighbours show, the part that still counts
DETAIL = 0.04  # of the finest detail, which resampling cannot carry exactly
SPREAD = 1.0  # pixels over which the place of an error is uncertain


def from_pair(
    warped: Tensor, valid: Tensor, times: list[float], left: int, share: Tensor, scores: Scores, space: Space
) -> Tensor:
    """For one channel, and a query `share` of the way from aligned frame `left` to the next."""
    change, gaps = warped[left + 1] - warped[left], [b - a for a, b in pairwise(times)]
    bends = []  # second differences, as they would be on even frames
    for k in {left - 1, left + 1} & set(range(len(gaps))):
        ratio = gaps[k] / gaps[left]
        bends.append((warped[k + 1] - warped[k]).div_(ratio).sub_(change).mul_(2 * (k - left) / (1 + ratio)))
        bends[-1].sub_(space.blur(bends[-1], 4.0), alpha=BROAD)
    erratic = bends[0].abs() if bends else (change - BROAD * space.blur(change, 4.0)).abs_()
    if len(bends) == 2:  # the blend follows a curvature that both sides agree on
        erratic.add_(bends[1].abs()).mul_(SHARED / 2).add_(
            bends[0].sub_(bends[1]).abs_(), alpha=0.6 * (1 - SHARED)
        )
    del bends
    gentle = space.blur(erratic, SPREAD).div_(space.blur(change.abs_(), SPREAD)).nan_to_num_().clamp_(max=1)
    halfway = (
        erratic.clamp_(max=3 * change).mul_(gentle).mul_((valid[left] * valid[left + 1]).clamp_(min=0.1))
    )
    halfway *= ERRATIC + OVERFIT * min(scores.unexplained, 1)
    if change.any():
        halfway.add_((warped[left] - space.blur(warped[left], 0.7)).abs_(), alpha=DETAIL)
    return space.blur(halfway, SPREAD) * (4 * share * (1 - share)).abs()


def from_one(moved: Tensor, frames: Tensor, reach: float, scores: Scores, space: Space) -> Tensor:
    """With one snapshot, spread its mismatch with the farthest frame over its edges."""
    flat, spatial = frames.flatten(2), [1] * len(space.shape)
    contrast = (flat - flat.mean(2, keepdim=True)).abs().mean((0, 2)).view(-1, *spatial)
    detail = (moved - space.blur(moved, 2.0)).abs()
    typical = detail.flatten(1).mean(1).view(-1, *spatial).clamp(min=torch.finfo(moved.dtype).tiny)
    return detail / typical * contrast * (scores.mismatch * reach)
