"""Find out whether another motion explains an interval's frames as well as the fitted one does."""

import torch
from torch import Tensor

from tsiwarp._space.pyramid import Level

OPPOSED = -0.25  # correlation of the unwarped frames from which a repeating pattern may have slipped
REVERSALS = (-0.4, -0.55, -0.7, -0.85, -1.0, -1.2, -1.45, -1.75, -2.1, -2.5)  # of the fitted speed
AS_GOOD = 0.25  # share of the gain over no motion at all that a rival may fall short by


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
