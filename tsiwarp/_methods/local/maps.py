"""Maps, made once for each window, that steer its blend away from what did not align."""

import torch
from torch import Tensor

from tsiwarp._core.lagrange import last_term
from tsiwarp._methods.local.settings import Settings
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import Maps, Scores, patches
from tsiwarp._trust.diagnosis import lost

DRIFT_CELLS = 8  # along each axis
UNEVEN = 6  # ratio of gaps beyond which a polynomial's last term weights nothing of its error
ROUGHNESS = 3 / 128  # what a fourth difference of 1 adds to the polynomial halfway between even frames


def plain_weight(maps: Maps, scores: Scores, space: Space, settings: Settings) -> Tensor:
    """The share of a plain blend: some where motion explains little, and all if nothing aligns."""
    planes = torch.stack([maps.mismatch, maps.fine_mismatch, maps.carried, maps.fine_carried])
    mismatches, changes = space.holding(planes).blur(planes, settings.plain_blur).split(2)
    overall = min(scores.unexplained, scores.misplaced, 1)
    unexplained = (mismatches / (changes + 1e-4)).amin(0) + settings.plain_spread * overall
    local = ((unexplained - settings.plain_from) / settings.plain_span).clamp(0, 1) * settings.plain_most
    return local.clamp(min=lost(scores))


def is_even(times: Tensor) -> bool:
    return bool(times.diff().max() <= UNEVEN * times.diff().min())


def polynomial_weight(level: Level, times: Tensor, maps: Maps, settings: Settings) -> Tensor:
    """How much the polynomial in time through all frames, unwarped, is to be preferred.

    Its error shows in how much it moves when its farthest frame is left out. That must be small
    beside both the change between frames and what warping leaves unexplained.
    """
    if len(times) < 3 or not is_even(times):
        return torch.zeros_like(maps.change)
    weights = last_term(times, 0.0)  # a far frame adds little however rough the change, so they are scaled up
    weights = (weights * max(1 / ROUGHNESS, 16 / float(weights.abs().sum()))).to(maps.change)
    rough = torch.stack(
        [torch.tensordot(weights, level.channel(c), 1).abs_() for c in range(len(level.values))]
    ).sum(0)
    if level.present is not None:
        rough += 1 - level.present.amin((0, 1))
    space = level.space.holding(maps.change)
    rough, change, surprise = space.blur(
        torch.stack([space.resample(rough, 0.6), maps.change, maps.before.maximum(maps.after)]), 1.0
    )
    ratio = (rough.square() + 1e-14) / (settings.polynomial_scale * change * surprise + 1e-20)
    # A small, fast object passes through points at which no frame shows any change.
    return (1.04 / (1 + ratio.square()) - 0.02).clamp(0, 1) * (4 * change / (maps.carried + 1e-9) - 1).clamp(
        0, 1
    )


def neighbour_weight(
    maps: Maps, scores: Scores, present: list[bool], space: Space, settings: Settings
) -> Tensor:
    """Of the neighbour on each side: little where it strays far beyond the interval's own change."""
    mismatch, *surprises = space.holding(maps.mismatch).blur(
        torch.stack([maps.mismatch, maps.before, maps.after]), settings.neighbour_blur
    )
    weights = 1 / (1 + (torch.stack(surprises) / (settings.neighbour_scale * mismatch + 1e-7)).square())
    weights = (
        (1.02 * weights - 0.02).clamp(min=0)
        * weights.new_tensor(present).view(2, *[1] * len(space.shape))
        * (settings.neighbour_most / (1 + (settings.neighbour_fade * scores.misplaced) ** 2))
    )
    return weights / weights.sum(0).clamp(min=1)


def noise_weight(pair: Level, speed: Tensor, settings: Settings) -> Tensor:
    """How much of the finest detail the interval's two frames do not share."""
    detail, mix = speed.new_zeros(2, *pair.space.shape), speed.new_tensor([[-0.5], [0.5]])
    for channel in range(len(pair.values)):
        warped, inside = pair.aligned(channel, speed, mix)
        warped -= pair.space.blur(warped, settings.denoise_blur)
        detail[0] += (warped[1] - warped[0]).abs_().mul_(inside[0]).mul_(inside[1])
        detail[1] += (warped[1] + warped[0]).abs_()
    unshared, shared = patches(detail, pair.space)
    return ((unshared / (shared + 1e-5) - settings.denoise_from) / (1 - settings.denoise_from)).clamp(0, 1)


def drift(pair: Level, speed: Tensor) -> Tensor:
    """Each channel's broad change along the trajectories, continued to where only one frame has data."""
    mix, cells, drifts = speed.new_tensor([[-0.5], [0.5]]), pair.space.at_most(DRIFT_CELLS), []
    for channel in range(len(pair.values)):
        warped, valid = pair.aligned(channel, speed, mix)
        seen = valid[0] * valid[1]
        change, weight = cells.resample(torch.stack([(warped[1] - warped[0]) * seen, seen]), 0.5)
        drifts.append((change + 1e-3 * change.sum() / (weight.sum() + 1e-9)) / (weight + 1e-3))
    return torch.stack(drifts)
