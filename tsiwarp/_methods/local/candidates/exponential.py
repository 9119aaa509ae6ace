"""For growth, and for settling towards a steady state, where any warp does harm.

The interpolant is the cubic in place whose slopes are those of an exponential in time. Like PCHIP it makes no
new extrema.
"""

import torch
from torch import Tensor

from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._space.pyramid import Level

FASTEST = 8.0  # rate of growth or decay in an interval, up to which an inner slope follows it
FASTEST_AT_END = 3.0  # the same for the first and the last frame's slope, which is an extrapolation


def _start_over_mean(growth: Tensor) -> Tensor:
    """Of the slope of an exponential that grows by `exp(growth)` over an interval."""
    growth = growth + 1e-12
    return growth / growth.expm1()


def end_slopes(secants: Tensor, gaps: list[float], left: int) -> list[Tensor]:
    """At the interval's two ends, over its own secant. The interval has length 1."""
    own, tiny, ends = secants[left], torch.finfo(secants.dtype).tiny ** 0.5, []
    for side in (-1, 1):
        inner = 0 <= left + side < len(gaps)
        other = left + (side if inner else -side)
        ratio = secants[other] / (own + torch.copysign(own.new_tensor(tiny), own.detach()))
        fastest, steady = FASTEST if inner else FASTEST_AT_END, (ratio.detach() > 0).to(own)
        rate = (ratio.clamp(1e-12, 1e12).log() * (2 / (1 + gaps[other]))).clamp(-fastest, fastest)
        slope = steady * _start_over_mean(-rate if inner else rate)
        ends.append(
            (
                slope if inner else slope + (1 - steady) * (1 + (1 - ratio.clamp(-99, 0)) / (1 + gaps[other]))
            ).clamp(max=3)
        )
    return ends


def unevenness(secants: Tensor, left: int) -> Tensor:
    """How far three secants are from a geometric progression; with fewer, their difference."""
    if len(secants) < 3:
        return secants[-1] - secants[0]
    a, b, c = secants[min(max(left - 1, 0), len(secants) - 3) :][:3]
    size = (a.abs() + b.abs() + c.abs()) / 3 + torch.finfo(secants.dtype).tiny ** 0.5
    return a / size * c - b / size * b


class Exponential(Candidate):
    name = "exponential"
    variants = ("cubic",)
    misfits = ("unevenness",)

    @classmethod
    def survey(cls, interval: Interval, level: Level) -> list[Tensor]:
        return [unevenness(level.slopes(interval.times).transpose(0, 1), interval.left).abs().sum(0)]

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return interval.continued

    def at(self, query: Query, default: Tensor) -> Proposer:
        gaps, left, share = self.interval.times.diff(), self.interval.left, query.share.clamp(0, 1)
        early, late = share * (1 - share) ** 2, share**2 * (1 - share)  # Hermite's; nothing beyond the frames

        def propose(points: Points) -> Proposal:
            secants = points.frames.diff(dim=0) / gaps.to(default)[:, None, None]
            start, end = end_slopes(secants, gaps.tolist(), left)
            curve = secants[left] * ((start - 1) * early - (end - 1) * late)
            return Proposal([points.plain + curve], [unevenness(secants, left)])

        return propose
