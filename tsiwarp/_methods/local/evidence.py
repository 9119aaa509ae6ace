"""What a window's frames say about each candidate for its blend, patch by patch."""

from functools import lru_cache
from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core.lagrange import last_term
from tsiwarp._methods.local import in_place, trajectory
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import Maps, patches

NEAR, WIDE = 0.5, 2.5  # blurs of the evidence, in patches
FLOOR = 1e-3  # of the mean change between frames; less evidence counts as this much
CALM = 0.04  # of the change between frames; a misfit below this is no cause for a warning
CONVERGED = 0.002  # and below this the polynomial is certain
TINY = 1e-20


class Misfits(NamedTuple):
    """Absolute values, summed over the channels."""

    activity: Tensor  # the mean change between all the frames, without any motion
    polynomial: Tensor  # what the farthest frame adds to the polynomial in time
    exponential: Tensor  # by which the frames miss an exponential in time
    curvature: Tensor  # and a straight line
    held_out: Tensor  # mismatch of a frame that the fit did not see, at the end of the trajectories
    detail: Tensor  # structure of about a pixel
    finest_detail: Tensor


class Evidence(NamedTuple):
    local: Tensor  # (F, *patches)
    overall: Tensor  # (G,)
    lean: Tensor  # (*patches): the log of how much worse the earlier neighbour fits than the later one


@lru_cache(64)
def _last_term(times: tuple[float, ...]) -> Tensor:
    return last_term(torch.tensor(times, dtype=torch.float64), 0.0)


def _held_out(level: Level, channel: int, times: Tensor, left: int, fields: Tensor) -> Tensor:
    pair = [left + 2, left + 3] if left + 3 < len(times) else [left - 2, left - 1]
    mix = trajectory.basis(times[pair], len(fields)).to(fields)
    warped, valid = level.only(slice(pair[0], pair[1] + 1)).aligned(channel, fields, mix)
    return (warped[1] - warped[0]).abs_().mul_(valid[0] * valid[1] / float(times[pair].diff()))


def misfits(level: Level, finest: Level | None, times: Tensor, left: int, fields: Tensor) -> Misfits:
    """Measured on a `level` with all the window's frames, on which the `fields` are dense.

    Without the `finest` level, the dearest three are left out.
    """
    space, count = level.space, len(times)
    found = Misfits(*(planes := fields.new_zeros(len(Misfits._fields), *space.shape)))
    gaps, last = (
        times.diff().to(fields).view(-1, *[1] * len(space.shape)),
        _last_term(tuple(times.tolist())).to(fields),
    )
    for channel in range(len(level.values)):
        frames = level.channel(channel)
        slopes = frames.diff(dim=0) / gaps
        found.activity.add_(slopes.abs().mean(0))
        found.polynomial.add_(torch.tensordot(last, frames, 1).abs_())
        found.exponential.add_(in_place.unevenness(slopes, left))
        found.curvature.add_(in_place.curvature(slopes, left))
        if finest is None:
            continue
        found.detail.add_((frames[left] - space.blur(frames[left], 1.0)).abs_())
        if left + 3 < count or left >= 2:
            found.held_out.add_(_held_out(level, channel, times, left, fields))
        frame = finest.only(slice(left, left + 1)).channel(channel)[0]
        found.finest_detail.add_(space.resample((frame - finest.space.blur(frame, 0.8)).abs_()))
    return Misfits(*patches(planes, space))


def _geometry(fields: Tensor, space: Space, coarse: Space) -> Tensor:
    """The trajectories' speed and bend in the points of `space`, and their strain."""
    moves = coarse.resample(fields, 0.5)
    strain = coarse.gradient(coarse.convert(moves[0], space)).abs().sum((0, 1))
    spacing = space.spacing(moves)
    lengths = moves.square().sum(1).sqrt() / (
        coarse.resample(spacing) if isinstance(spacing, Tensor) else spacing
    )
    return torch.stack([lengths[0], lengths[-1] * (len(lengths) - 1), 10 * strain])


def gather(
    found: Misfits,
    maps: Maps,
    fields: Tensor,
    space: Space,
    channels: int,
    sides: list[bool],
    flags: list[float],
) -> Evidence:
    """Logarithms of ratios, so that nothing depends on the values' scale. `fields` are in `space`'s unit."""
    coarse = space.holding(maps.change)
    # Trajectories that leave the picture show no mismatch, and explain nothing either.
    seen = maps.seen / channels
    unseen = maps.change * (1 - seen).clamp(min=0) ** 4
    before, after = maps.before if sides[0] else maps.after, maps.after if sides[1] else maps.before
    aligned = torch.stack([maps.carried, maps.mismatch, before, after]) + unseen
    others = [maps.change, maps.fine_change, maps.fine_carried, maps.fine_mismatch, maps.disagreement, *found]
    near = coarse.blur(torch.cat([aligned, torch.stack(others)]), NEAR)
    mean = float(found.activity.mean()) + TINY
    logs = (torch.stack([near, coarse.blur(near, WIDE)]) / mean + FLOOR).log_()
    lean = (logs[:, 2] - logs[:, 3]).mean(0)
    logs[:, 2], logs[:, 3] = logs[:, 2].minimum(logs[:, 3]), logs[:, 2].maximum(logs[:, 3])
    scale = logs[1, 0].maximum(logs[1, 9])  # the change along the trajectories, or between all frames
    ratios = (logs - scale).flatten(0, 1)
    local = (
        torch.cat([ratios, scale[None], (_geometry(fields, space, coarse) + 0.05).log_(), 2 * seen[None]]) / 2
    )
    share = (near[0] + near[9] + TINY).flatten()
    overall = local.flatten(1)[len(near) :] @ (share / share.sum())
    return Evidence(local, torch.cat([overall, overall.new_tensor([log(mean + 1e-5) / 3 + 1, *flags])]), lean)


def unexplained(local: Tensor) -> Tensor:
    """From `(..., F, points)` evidence, the share of the change that is left after warping."""
    return (2 * (local[..., 1, :] - local[..., 0, :])).exp().clamp(max=1)


def resolved(found: Misfits, maps: Maps, coarse: Space) -> Tensor:
    """From 0 to 1, how surely the polynomial in time has converged, so that nothing can improve on it.

    A small, fast object passes through points at which no frame shows any change.
    """
    misfit, activity = coarse.blur(
        torch.stack([found.polynomial + (maps.carried - 3 * found.activity).relu(), found.activity]), 1.0
    )
    return (1.1 / (1 + (misfit / (CONVERGED * activity + TINY)).clamp(max=100) ** 4) - 0.05).clamp(0, 1) * (
        activity > 0
    )


def calm(found: Misfits) -> Tensor:
    """From 0 to 1, how closely the frames follow a polynomial or an exponential in time."""
    misfit = torch.minimum(found.polynomial, 0.2 * found.exponential) / (CALM * found.activity + TINY)
    return 1 / (1 + misfit.clamp(max=100) ** 4)
