"""Interpolate each point in time, without motion.

Solver output often settles towards a steady state, where any warp does harm. The interpolant here is
the cubic whose slopes are those of an exponential in time, and like PCHIP it makes no new extrema.
"""

from typing import NamedTuple

import torch
from torch import Tensor

FASTEST = 8.0  # rate of growth or decay in an interval, up to which an inner slope follows it
FASTEST_AT_END = 3.0  # the same for the first and the last frame's slope, which is an extrapolation


class _Secants(NamedTuple):
    gaps: list[float]
    slopes: Tensor
    steady: Tensor  # whether each pair of successive slopes has one sign
    rates: Tensor  # at which the slope grows from one to the next

    @classmethod
    def of(cls, frames: Tensor, times: Tensor) -> "_Secants":
        gaps = times.diff().to(frames).view(-1, *[1] * (frames.ndim - 1))
        slopes = frames.diff(dim=0) / gaps
        steady = slopes[:-1].sign() * slopes[1:].sign() > 0
        sizes = torch.where(slopes == 0, 1, slopes.abs()).log()
        rates = (2 * sizes.diff(dim=0) / (gaps[1:] + gaps[:-1])).clamp(-FASTEST, FASTEST)
        return cls(gaps.flatten().tolist(), slopes, steady, rates)


def _start_over_mean(growth: Tensor) -> Tensor:
    """Of the slope of an exponential that grows by `exp(growth)` over an interval."""
    growth = torch.where(growth.abs() < 1e-3, 1e-3, growth)
    return growth / growth.expm1()


def bows(frames: Tensor, times: Tensor, left: int) -> Tensor:
    """By how much the slopes at the interval's two ends exceed its secant; the interval has length 1."""
    gaps, slopes, steady, rates = _Secants.of(frames, times)
    own, ends = slopes[left], []
    for pair, sign in ((left - 1, 1), (left, -1)):
        if 0 <= pair < len(rates):
            slope = torch.where(steady[pair], own * _start_over_mean(sign * rates[pair]), 0)
        else:
            pair, other = pair + sign, left + sign
            decaying = own * _start_over_mean(sign * rates[pair].clamp(-FASTEST_AT_END, FASTEST_AT_END))
            slope = torch.where(steady[pair], decaying, own + (own - slopes[other]) / (1 + gaps[other]))
        ends.append(slope.sign() * torch.minimum(slope.abs(), 3 * own.abs()) - own)
    return torch.stack(ends)


def curve(bows: Tensor, s: Tensor) -> Tensor:
    """What the cubic adds to the linear blend, at `s` from the middle.

    Beyond the interval it adds nothing.
    """
    s = s.clamp(-0.5, 0.5).to(bows)
    return (0.25 - s * s) * (bows[0] * (0.5 - s) - bows[1] * (0.5 + s))


def curvature(slopes: Tensor, left: int) -> Tensor:
    """By how much the interval's secant differs from those beside it, or from zero if there is none."""
    around = slopes[max(left - 1, 0) : left + 2]
    return around.diff(dim=0).abs_().mean(0) if len(around) > 1 else around[0].abs()


def unevenness(slopes: Tensor, left: int) -> Tensor:
    """How far three secants are from a geometric progression; with fewer, the `curvature`."""
    if len(slopes) < 3:
        return curvature(slopes, left)
    a, b, c = slopes[min(max(left - 1, 0), len(slopes) - 3) :][:3]
    size = a.abs().add_(b.abs()).add_(c.abs()).div_(3).clamp_(min=torch.finfo(slopes.dtype).tiny)
    return (a / size).mul_(c).addcmul_(b / size, b, value=-1).abs_()
