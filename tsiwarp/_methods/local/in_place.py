"""Interpolate each point in time, without motion, and decide where that beats the warped blend.

Solver output often settles towards a steady state, where any warp does harm. The interpolant here is
the cubic whose slopes are those of an exponential in time, and like PCHIP it makes no new extrema.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core.lagrange import last_term
from tsiwarp._space.pyramid import Level
from tsiwarp._trust.alignment import Maps

FASTEST = 8.0  # rate of growth or decay in an interval, up to which an inner slope follows it
FASTEST_AT_END = 3.0  # the same for the first and the last frame's slope, which is an extrapolation
ERRATIC = 3.0  # change of that rate at which frames count as not exponential at all
ERROR = 0.06  # of the `unevenness`, halfway through an interval
CALM = 0.04  # of the change between frames; a misfit below this is no cause for a warning
TINY = 1e-30
FLOOR = 1e-3  # of the mean change between frames; less evidence counts as this much
BLUR = 0.5  # of the evidence, in patches

# The weights of the warped blend and of the polynomial are logistic functions of these factors times the
# `evidence`. `benchmarks/calibrate.py` fits them.
FACTORS = {
    "polynomial": (1.20, -1.70),
    "exponential": (2.08, 1.64),
    "change": (1.21, 0.99),
    "carried": (0.62, 0.27),
    "mismatch": (-1.60, -0.02),
    "surprise": (-0.51, -0.47),
    "overall_polynomial": (2.52, -0.13),
    "overall_exponential": (2.07, -0.45),
    "overall_change": (-1.80, -1.00),
    "overall_carried": (0.08, 0.58),
    "overall_mismatch": (-1.26, 0.91),
    "overall_surprise": (-1.60, -0.25),
    "at_end": (-1.47, -0.58),
    "one": (0.69, -4.50),
}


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


def unevenness(frames: Tensor, times: Tensor, left: int) -> Tensor:
    """How far four or more frames are from an exponential, in their own units."""
    _, slopes, steady, rates = _Secants.of(frames, times)
    k = min(max(left - 1, 0), len(rates) - 2)
    drift = torch.where(
        steady[k] & steady[k + 1], (rates[k] - rates[k + 1]).abs().clamp(max=ERRATIC), ERRATIC
    )
    return drift * slopes[k : k + 3].abs().mean(0)


def evidence(level: Level, times: Tensor, left: int, maps: Maps) -> dict[str, Tensor]:
    """On patches: logarithms of the misfits and the changes, over the mean change between frames."""
    planes = maps.change.new_zeros(3, *level.space.shape)
    for frames in map(level.channel, range(len(level.values))):
        planes[0] += (
            frames.diff(dim=0).abs() / times.diff().to(frames).view(-1, *[1] * (frames.ndim - 1))
        ).mean(0)
        planes[1] += torch.tensordot(last_term(times, 0.0).to(frames), frames, 1).abs()
        planes[2] += unevenness(frames, times, left)
    sides = (left > 0) + (left + 2 < len(times))
    surprise = (maps.before + maps.after) / sides
    # Trajectories that leave the mesh show no mismatch, and explain nothing either.
    unseen = maps.change * (1 - maps.seen / len(level.values)).clamp(min=0) ** 4
    others = torch.stack([maps.change, maps.carried + unseen, maps.mismatch + unseen, surprise + unseen])
    coarse = level.space.holding(others)
    planes = coarse.blur(torch.cat([coarse.resample(planes, 0.6), others]), BLUR)
    overall = planes.flatten(1).mean(1) + TINY
    logs = (planes + FLOOR * overall[0] + TINY).log()
    names = "polynomial", "exponential", "change", "carried", "mismatch", "surprise"
    found = dict(zip(names, logs[1:] - logs[0], strict=True))
    found |= {
        f"overall_{name}": (value / overall[0] + FLOOR).log()
        for name, value in zip(names, overall[1:], strict=True)
    }
    ones = torch.ones_like(logs[0])
    return found | {"one": ones, "at_end": ones * (2 - sides)}


def weights(found: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """That of the cubic against the warped blend, and that of the polynomial against their mix."""
    stacked = torch.stack(torch.broadcast_tensors(*(found[name] for name in FACTORS)))
    logits = torch.tensordot(stacked.new_tensor(list(FACTORS.values())).T, stacked, 1)
    warped, polynomial = (1.002 * logits.sigmoid() - 0.001).clamp(0, 1)
    polynomial = (1 - warped) * polynomial
    return 1 - (warped / (1 - polynomial).clamp(min=1e-6)).clamp(max=1), polynomial


def calm(found: dict[str, Tensor]) -> Tensor:
    """From 0 to 1, how closely the frames follow a polynomial or an exponential."""
    misfit = torch.minimum(found["polynomial"].exp(), ERROR * found["exponential"].exp())
    return 1 / (1 + (misfit / CALM) ** 4)


def error(frames: Tensor, times: Tensor, left: int, s: Tensor) -> Tensor:
    return ERROR * unevenness(frames, times, left) * (1 - 4 * s * s).abs().to(frames)
