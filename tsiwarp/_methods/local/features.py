"""What a window's frames say about its blend, patch by patch, as the chooser reads it."""

from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._methods.local.candidates import CANDIDATES
from tsiwarp._methods.local.interval import Interval
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import Maps, patches

NEAR, WIDE = 0.5, 2.5  # blurs of the misfits, in patches
FLOOR = 1e-3  # of the mean change between frames; a smaller misfit counts as this much
TINY = 1e-20


class Features(NamedTuple):
    """Logarithms of ratios, so that nothing depends on the values' scale."""

    local: Tensor  # (F, *patches)
    overall: Tensor  # (G,)
    scale: Tensor  # (*patches): the logarithm of the change nearby, over the frames' range


def _geometry(fields: Tensor, space: Space, coarse: Space) -> Tensor:
    """The trajectories' speed and bend in the points of `space`, and their strain."""
    moves = coarse.resample(fields, 0.5)
    strain = coarse.gradient(coarse.convert(moves[0], space)).abs().sum((0, 1))
    spacing = space.spacing(moves)
    lengths = moves.square().sum(1).sqrt() / (
        coarse.resample(spacing) if isinstance(spacing, Tensor) else spacing
    )
    return torch.stack([lengths[0], lengths[-1] * (len(lengths) - 1), 10 * strain])


def _circumstances(interval: Interval, mean: float) -> list[float]:
    gaps, scores, space = interval.times.diff().tolist(), interval.scores, interval.frames.space
    alignment = scores.unexplained, scores.misplaced, scores.mismatch, scores.erratic, scores.unlike
    return [
        log(mean + 1e-5) / 3 + 1,
        *(log(min(max(score, 0), 3) + 0.003) / 2 + 1 for score in alignment),
        min(scores.ambiguous, 1),
        *map(float, interval.neighbours),
        *(float(len(gaps) > count) for count in (2, 3)),
        min(log(max(gaps) / min(gaps)), 2),
        interval.settings.skip_levels,
        float(space.has_specks),
        float(len(space.sides) == 1),
        *(float(candidate.applies(interval)) for candidate in CANDIDATES),
    ]


def gather(interval: Interval, level: Level, maps: Maps) -> Features:
    """The `maps` were measured on this `level`, which has all the frames."""
    coarse, channels, sides = level.space.holding(maps.change), len(level.values), interval.neighbours
    # Trajectories that leave the picture show no mismatch, and explain nothing either.
    seen = maps.seen / channels
    unseen = maps.change * (1 - seen).clamp(min=0) ** 4
    before, after = maps.before if sides[0] else maps.after, maps.after if sides[1] else maps.before
    surveys = [plane for candidate in CANDIDATES for plane in candidate.survey(interval, level)]
    activity = level.slopes(interval.times).abs().mean(1).sum(0)
    planes = [
        patches(torch.stack([activity, *surveys]), level.space),
        torch.stack([maps.carried, maps.mismatch, before, after]) + unseen,
        torch.stack(
            [maps.change, maps.fine_change, maps.fine_carried, maps.fine_mismatch, maps.disagreement]
        ),
    ]
    near = coarse.blur(torch.cat(planes), NEAR)
    # The change between all the frames in place, or that at the ends of the trajectories
    change = torch.maximum(near[0], near[len(planes[0])]) + TINY
    mean = float(near[0].mean()) + TINY
    logs = (torch.cat([near, coarse.blur(torch.cat([near, change[None]]), WIDE)]) / mean + FLOOR).log_()
    ratios, scale = logs[:-1] - logs[-1], logs[-1]
    geometry = (_geometry(interval.learned["fields"], interval.frames.space, coarse) + 0.05).log_()
    local = torch.cat([ratios, scale[None], geometry, 2 * seen[None]]) / 2
    overall = local.flatten(1)[len(near) :] @ (change / change.sum()).flatten()
    overall = torch.cat([overall, overall.new_tensor(_circumstances(interval, mean))])
    return Features(local, overall, scale + log(mean / channels))
