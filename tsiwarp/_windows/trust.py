"""Maps from 0 to 1, made once for each window, that steer its blend away from what did not align."""

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._core.lagrange import lagrange_weights
from tsiwarp._training.gauss_newton import aligned
from tsiwarp._training.pyramid import Level
from tsiwarp._training.settings import Settings
from tsiwarp._windows.survey import Maps, Scores, patches

ROUGHNESS = 3 / 128  # what a fourth difference of 1 adds to the polynomial halfway between even frames


def distrust(maps: Maps, scores: Scores, edges: Edges, settings: Settings) -> Tensor:
    """How much a plain blend is to be preferred: partly where motion explains little, wholly if nothing aligns."""
    change, mismatch = ops.blur(torch.stack([maps.change, maps.mismatch]), edges, settings.trust_blur)
    unexplained = mismatch / (change + 1e-4) + settings.distrust_spread * min(scores.unexplained, 1)
    local = ((unexplained - settings.distrust_from) / settings.distrust_span).clamp(0, 1) * settings.distrust_most
    lost = min(3 * (min(scores.erratic, scores.unexplained) / settings.lost_from - 1), 1)
    return local.clamp(min=lost)


def smooth(level: Level, times: Tensor, maps: Maps, edges: Edges, settings: Settings) -> Tensor:
    """How much the polynomial in time through all frames, unwarped, is to be preferred.

    Its error shows in how much it moves when its farthest frame is left out. That must be small
    beside both the change between frames and what warping leaves unexplained.
    """
    if len(times) < 3:
        return torch.zeros_like(maps.change)
    nearer = times.abs().argsort(stable=True)[:-1]
    weights = lagrange_weights(times, 0.0).index_add(0, nearer, -lagrange_weights(times[nearer], 0.0))
    rough = torch.tensordot(weights.to(level.values) / ROUGHNESS, level.values, ([0], [1])).abs_().sum(0)
    if level.present is not None:
        rough += 1 - level.present.amin((0, 1))
    rough, change, surprise = ops.blur(torch.stack([patches(rough, edges), maps.in_place, maps.surprises.amax(0)]), edges, 1.0)
    doubt = (rough.square() + 1e-14) / (settings.smooth_scale * change * surprise + 1e-20)
    return (1.04 / (1 + doubt.square()) - 0.02).clamp(0, 1) * (change > 0.3 * maps.change)


def heed(maps: Maps, present: list[bool], edges: Edges, settings: Settings) -> Tensor:
    """The say of the neighbour on each side: little where it strays far beyond the interval's own change."""
    mismatch, *surprises = ops.blur(torch.cat([maps.mismatch[None], maps.surprises]), edges, settings.heed_blur)
    says = 1 / (1 + (torch.stack(surprises) / (settings.heed_scale * mismatch + 1e-7)).square())
    says *= says.new_tensor(present).view(2, *[1] * len(edges)) * settings.lone_heed
    return says / says.sum(0).clamp(min=1)


def noise(pair: Level, speed: Tensor, edges: Edges, settings: Settings) -> Tensor:
    """How much of the finest detail the interval's two frames do not share."""
    detail, mix = speed.new_zeros(2, *pair.shape), speed.new_tensor([[-0.5], [0.5]])
    for channel in range(len(pair.values)):
        warped, inside = aligned(pair, channel, speed, mix, edges)
        warped -= ops.blur(warped, edges, settings.denoise_blur)
        detail[0] += (warped[1] - warped[0]).abs_().mul_(inside[0]).mul_(inside[1])
        detail[1] += (warped[1] + warped[0]).abs_()
    unshared, shared = patches(detail, edges)
    return ((unshared / (shared + 1e-5) - settings.denoise_from) / (1 - settings.denoise_from)).clamp(0, 1)
