"""Find out whether another motion explains an interval's frames as well as the fitted one does."""

import torch
from torch import Tensor

from tsiwarp._core.lagrange import last_term_at_zero
from tsiwarp._space.pyramid import Level
from tsiwarp._trust.alignment import FINE, Maps, Scores, patches

OPPOSED = -0.25  # correlation of the unwarped frames from which a repeating pattern may have slipped
REVERSALS = (-0.4, -0.55, -0.7, -0.85, -1.0, -1.2, -1.45, -1.75, -2.1, -2.5)  # of the fitted speed
STILL = 0.35  # correlation of their fine structure from which that may stand still
DRAGGED = 0.3  # share of it that a warp must turn into its opposite
AS_GOOD = 0.25  # share of the gain over no motion at all that a rival may fall short by
SMOOTH = 0.04  # the last term of a polynomial in time over the change, below which that has converged
GRADUAL = 0.8  # of the largest change; a cut makes the highest difference in time at least as large as itself


def _correlation(first: Tensor, second: Tensor) -> float:
    a, b = first.flatten(), second.flatten()
    return float(a @ b) / ((float(a @ a) * float(b @ b)) ** 0.5 + 1e-20)


def drags_a_still_pattern(pair: Level, speed: Tensor) -> bool:
    """Whether the fine structure of both frames agrees in place, and the warp would take it away from there.

    A wave that crosses a layered medium by whole layers looks as if the layers went along.
    """
    frames = torch.stack([pair.channel(c) for c in range(len(pair.values))], 1)
    fine = frames - pair.space.blur(frames, FINE)
    if (still := _correlation(fine[0], fine[1])) < STILL:
        return False
    moved = pair.space.displace(
        fine[:1].expand(3, *fine.shape[1:]), speed, speed.new_tensor([[-0.25], [-0.5], [-0.37]])
    )[0]
    return min(_correlation(frame, fine.mean(0)) for frame in moved) < -DRAGGED * still


def wrong_period(pair: Level, speed: Tensor) -> float:
    """By how much the frame halfway differs, over the contrast, if a move the other way fits as well.

    A repeating pattern that moves by a part of its period looks as if it moved back by the rest.
    """
    frames = torch.stack([pair.channel(c) for c in range(len(pair.values))])
    centred = frames.flatten(2) - frames.flatten(2).mean(2, keepdim=True)
    if (centred[:, 0] * centred[:, 1]).sum() >= OPPOSED * centred.square().sum() / 2:
        return 0.0

    def aligned(factor: float) -> tuple[float, Tensor]:
        warped, valid = pair.space.displace(
            frames.transpose(0, 1), speed, speed.new_tensor([[-0.5], [0.5]]) * factor
        )
        seen = valid[0] * valid[1]
        return float(
            ((warped[1] - warped[0]).abs() * seen).mean() / (seen.mean() + 1e-3) + (seen.mean() < 0.3)
        ), warped.mean(0)

    (own, middle), change = aligned(1.0), float(frames.diff(dim=1).abs().mean())
    rival, other = min(map(aligned, REVERSALS), key=lambda entry: entry[0])
    if rival > own + AS_GOOD * (change - own) or own > change / 2:
        return 0.0
    return float((other - middle).abs().mean() / centred.abs().mean())


def is_gradual(level: Level, times: Tensor) -> bool:
    """Whether the frames follow one curve in place, as a vibration does. Then none lies beyond a cut."""
    if len(times) < 4:
        return False
    values, weights = level.scaled().values, last_term_at_zero(tuple(times.tolist()))
    weights = weights / weights.cumsum(0)[:-1].abs().min()
    highest = torch.tensordot(weights.to(values), values, ([0], [1])).abs_().sum()
    return bool(highest < GRADUAL * values.diff(dim=1).abs_().flatten(2).sum((0, 2)).max())


def _rough_share(level: Level, mismatch: Tensor, times: Tensor) -> float:
    """Of the mismatch, the share at patches that do not simply change smoothly in place."""
    if len(times) < 4:
        return 1.0
    values = level.scaled().values
    last = (
        torch.tensordot(last_term_at_zero(tuple(times.tolist())).to(values), values, ([0], [1])).abs_().sum(0)
    )
    last, change = patches(torch.stack([last, level.slopes(times).abs_().mean(1).sum(0)]), level.space)
    smooth = 1 / (1 + (last / (SMOOTH * change + 1e-20)).clamp(max=100) ** 4)
    return 1 - float((smooth * mismatch).sum()) / (float(mismatch.sum()) + 1e-12)


def with_ambiguity(
    scores: Scores, maps: Maps, level: Level, speed: Tensor, times: Tensor, left: int
) -> Scores:
    """The scores of a window's pairs, completed by what all its frames on a `level` show."""
    pair = level.only(slice(left, left + 2))
    rival = 1.0 if drags_a_still_pattern(pair, speed) else wrong_period(pair, speed)
    return scores._replace(
        erratic=scores.erratic * _rough_share(level, maps.mismatch, times), ambiguous=rival
    )
