"""Estimate the absolute error at each pixel from what the aligned frames disagree on."""

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._windows.survey import Scores

# Shares of each symptom in the error halfway through an interval. `benchmarks/calibration.py` checks them.
MISMATCH = 0.3  # of the two frames; a steady change is harmless, so it counts for less than
ERRATIC = 0.5  # the part of it that the neighbouring frames do not continue
DETAIL = 0.1  # of the finest detail, which resampling cannot carry exactly
SPREAD = 1.0  # pixels over which the place of an error is uncertain


def symptoms(warped: Tensor, valid: Tensor, times: list[float], left: int, edges: Edges) -> Tensor:
    """The mismatch, its erratic part and the finest detail, `(3, C, *spatial)`."""
    change = warped[left + 1] - warped[left]
    surprises = [
        (change - (warped[k + 1] - warped[k]) * ((times[left + 1] - times[left]) / (times[k + 1] - times[k]))).abs()
        for k in (left - 1, left + 1)
        if 0 <= k < len(times) - 1
    ]
    erratic = torch.stack(surprises).mean(0).minimum(3 * change.abs()) if surprises else change.abs()
    middle = warped[left] + change / 2
    seen = (valid[left] * valid[left + 1]).clamp(min=0.1)
    return torch.stack([change.abs() * seen, erratic * seen, (middle - ops.blur(middle, edges, 0.7)).abs()])


def from_pair(warped: Tensor, valid: Tensor, times: list[float], left: int, share: Tensor, scores: Scores, edges: Edges) -> Tensor:
    mismatch, erratic, detail = symptoms(warped, valid, times, left, edges)
    moving = (mismatch.flatten(1).amax(1) > 0).view(-1, *[1] * len(edges))
    halfway = MISMATCH * mismatch + ERRATIC * erratic + DETAIL * detail * moving
    return ops.blur(halfway, edges, SPREAD) * (4 * share * (1 - share)).abs()


def from_one(moved: Tensor, frames: Tensor, reach: float, scores: Scores, edges: Edges) -> Tensor:
    """With one snapshot, spread its mismatch with the farthest frame over its edges."""
    flat, spatial = frames.flatten(2), [1] * len(edges)
    contrast = (flat - flat.mean(2, keepdim=True)).abs().mean((0, 2)).view(-1, *spatial)
    detail = (moved - ops.blur(moved, edges, 2.0)).abs()
    typical = detail.flatten(1).mean(1).view(-1, *spatial).clamp(min=torch.finfo(moved.dtype).tiny)
    return detail / typical * contrast * (scores.mismatch * reach)
