"""Find out where an interval's waves cross, and fit their speeds. `candidates/waves.py` carries them."""

from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core.kriging import TINY, Kriging, Precision, power
from tsiwarp._core.tiling import MIRRORED, PERIODIC, PINNED, THINNEST, Tiling
from tsiwarp._methods.local import trajectory
from tsiwarp._methods.local.interval import Interval, within_reach
from tsiwarp._space.pixels import Pixels
from tsiwarp._space.pyramid import Level
from tsiwarp._trust.ambiguity import is_gradual

LEFT_OVER = 0.06  # share of the change that the trajectories must leave, in the interval or beside it
GAIN = 0.3  # share of that which waves remove, as a rule
PROBES = 3  # tiles that are tried first, on a coarse level
STEPS, PROBING_STEPS = 6, 3
CARRIED, PROMISING = 0.75, 0.85  # `Fit.missed` up to which waves are used, and up to which a probe goes on
FAINT = 0.1  # of the worst tile's mismatch; a tile with less is not used
SIZES = {1: (16, 64, 400), 2: (9, 36, 192), 3: (7, 24, 64)}  # of tiles: in usual moves, at least and at most
FASTEST = 1.5  # of the usual speed
SLOWEST = 2.0  # pixels in an interval; a polynomial in place follows slower waves
ECHO = 0.2  # correlation of successive changes, some way apart, from which that way is a wave's
AT_ONCE = 30_000  # coefficients


class Plan(NamedTuple):
    size: int  # of the tiles
    fastest: float
    sides: list[list[int]]


class Fit(NamedTuple):
    tiles: Tensor
    shares: Tensor
    missed: float  # of a frame that is left out, over the mismatch along the trajectories


class Tiles(NamedTuple):
    """Some of them, with the frames' coefficients."""

    numbers: Tensor
    levels: Tensor
    coefficients: Tensor


class Spectra:
    """Of an interval's frames `(K, C, *spatial)` at any resolution. `units` scale the channels."""

    def __init__(self, interval: Interval, values: Tensor, units: Tensor, plan: Plan) -> None:
        self.values, self.used = values, np.flatnonzero(within_reach(interval.times)).tolist()
        self.left, self.units = self.used.index(interval.left), units.view(-1, *[1] * (values.ndim - 2))
        self.tiling = Tiling(tuple(values.shape[2:]), plan.size, plan.sides)
        self.kriging = Kriging(self.tiling, interval.times[self.used].tolist(), plan.fastest, units)
        pinned = [
            values.detach().select(axis, -end).transpose(0, 1).reshape(len(units), -1)
            for axis, own in enumerate(plan.sides, 2)
            for end in (0, 1)
            if own[end] == PINNED
        ]
        self.rest = torch.cat(pinned, 1).mean(1).view(self.units.shape) if pinned else 0 * self.units

    def blocks(self, frame: Tensor) -> Tensor:
        return self.tiling.blocks((frame - self.rest) * self.units)

    def batches(self, count: int) -> list[slice]:
        most = max(AT_ONCE // self.tiling.groups.places.numel(), 1)
        size = -(-count // -(-count // most))
        return [slice(first, first + size) for first in range(0, count, size)]

    def tiles(self, numbers: Tensor) -> Iterator[Tiles]:
        blocks = [self.blocks(self.values[k]) for k in self.used]
        means = blocks[self.left].mean(2)
        for own in (numbers[some] for some in self.batches(len(numbers))):
            levels = means[:, self.tiling.members(own)].mean(2)
            yield Tiles(own, levels, torch.stack([self.tiling.spectra(x, own, levels) for x in blocks]))

    def misses(self, tiles: Tiles, precision: Precision) -> Tensor:
        """Of the interval's frames, each left out in turn, unless it is an outermost one."""
        inner = [k for k in (self.left, self.left + 1) if 0 < k < len(self.used) - 1]
        solved = precision.times(tiles.coefficients)
        return torch.stack([solved[k] / precision.diagonal[k] for k in inner])


def _sides(interval: Interval, space: Pixels) -> list[list[int]]:
    """A side that the user has left open may show itself to be periodic, or pinned like a string's end."""
    frames, found = interval.frames, []
    for axis, stated in enumerate(space.edges, 2):
        lines, sides = frames.values.detach().movedim(axis, 0), [PERIODIC * ("periodic" in stated)] * 2
        if "periodic" not in stated and len(lines) >= THINNEST:
            ends = lines[[0, 1, 3, -1, -2, -4]].unflatten(0, (2, 3)).movedim(3, -1) * frames.units
            seam, steps = (ends[0, 0] - ends[1, 0]).abs().mean(), (ends[:, 0] - ends[:, 1]).abs().mean()
            swings = ends.diff(dim=2).abs().flatten(2).mean(2)
            pinned = (swings[:, 0] < 0.5 * swings[:, 2]).tolist()
            sides = [
                PINNED if own and side == "open" else MIRRORED
                for own, side in zip(pinned, stated, strict=True)
            ]
            if stated == ("open", "open") and seam < 1.5 * steps and not any(pinned):
                sides = [PERIODIC] * 2
        found.append(sides)
    return found


def _usual_speed(level: Level, speeds: Tensor, left: int) -> float:
    """Across the fronts. Four fifths of them are slower."""
    slopes = level.space.gradient(level.values[:, left : left + 2].flatten(0, 1)).flatten(2)
    weights, across = (
        slopes.square().sum((0, 1)),
        (slopes * speeds.flatten(1)[:, None]).sum(0).square().sum(0),
    )
    sizes = (across / (weights + TINY)).sqrt_().mul_(8).clamp_(max=4000).long()
    sums = torch.bincount(sizes, weights).cumsum(0)
    return (int(torch.searchsorted(sums, 0.8 * sums[-1])) + 0.5) / 8


def _echo_speed(level: Level, times: Tensor) -> float:
    """At which a change shows again in the next interval, in any direction; or 0.

    Waves that meet halfway through an interval leave its frames alike, and the trajectories at rest.
    """
    shape, middles = level.space.shape, (times[1:] + times[:-1]) / 2
    changes = torch.fft.rfftn(level.slopes(times), dim=tuple(range(-len(shape), 0)))
    axes = [*map(torch.fft.fftfreq, shape[:-1]), torch.fft.rfftfreq(shape[-1])]
    rings = (torch.stack(torch.meshgrid(axes, indexing="ij")).square().sum(0).sqrt() * max(shape)).round()
    rings, speeds = rings.long().flatten(), torch.arange(0.5, min(max(shape) / 6, 60), 0.25)
    products = (changes[:, :-1] * changes[:, 1:].conj()).real.sum(0).flatten(1).cpu()
    echoes = torch.zeros_like(speeds)
    for own, lag in zip(products, middles.diff().tolist(), strict=True):
        sums = torch.bincount(rings, own)
        echoes += (speeds[:, None] * torch.arange(len(sums)) * (2 * torch.pi * lag / max(shape))).cos() @ sums
    echoes /= float(power(changes).sum()) * len(products) / changes.shape[1] + TINY
    if not len(echoes) or echoes.max() < ECHO:
        return 0.0
    return float(speeds[echoes >= 0.9 * echoes.max()][0])


def _plan(shape: tuple[int, ...], speed: float, scale: float, sides: list[list[int]]) -> Plan:
    """For a level whose pixels are `scale` times as large as the frames'."""
    moves, least, most = SIZES[sum(length >= THINNEST for length in shape)]
    size = max(np.clip(moves * speed, least, most) / scale, 2 * THINNEST)
    step = 8 if size > 64 else 4  # for quick transforms
    return Plan(step * round(size / step), float(np.float32(FASTEST * speed / scale)), sides)


def _fit(interval: Interval, level: Level, plan: Plan, probing: bool) -> Fit | None:
    """On the tiles where the frames differ most along the trajectories."""
    values, fields = level.values.transpose(0, 1), interval.learned["fields"]
    spectra, chosen = Spectra(interval, values, values.new_ones(values.shape[1]), plan), interval.warped
    fields, tiling = level.space.resample_moves(fields, interval.frames.space), spectra.tiling
    mix = trajectory.basis(interval.times[chosen], len(fields)).to(fields)
    mismatch = tiling.blocks(level.space.displace(values[chosen], fields, mix)[0].diff(dim=0).flatten(0, 1))
    sizes = mismatch.abs().sum((0, 2))[tiling.members(torch.arange(len(tiling), device=fields.device))].sum(1)
    numbers = sizes.argsort(descending=True, stable=True)[: int((sizes > FAINT * sizes.max()).sum())]
    numbers = numbers[: 2 * PROBES : 2] if probing else numbers.sort().values
    if not len(numbers):
        return None
    shares, missed, mismatched = [], 0.0, TINY
    for tiles in spectra.tiles(numbers):
        shares.append(spectra.kriging.fit(tiles.coefficients, PROBING_STEPS if probing else STEPS))
        missed += float(power(spectra.misses(tiles, spectra.kriging.precision(shares[-1]))).mean(0).sum())
        mismatched += float(power(tiling.spectra(mismatch, tiles.numbers)).sum()) / (len(mix) - 1)
    return Fit(numbers, torch.cat(shares, 1), sqrt(missed / mismatched))


def _leaves_enough(interval: Interval) -> bool:
    scores = interval.scores
    worst = np.nanmax([scores.mismatch, scores.before, scores.after]) / max(scores.mismatch, 1e-9)
    return bool(scores.unexplained * worst > LEFT_OVER) and interval.tolerated < GAIN


def fit_waves(interval: Interval, coarse: Level) -> tuple[Plan, Fit] | None:
    """None unless they predict the frames better than the trajectories do."""
    frames, space = interval.frames, interval.frames.space
    if not isinstance(space, Pixels) or space.longest < 3 * THINNEST or not _leaves_enough(interval):
        return None
    if sum(within_reach(interval.times)) < 3 or is_gradual(coarse, interval.times):
        return None
    coarse, scale = coarse.scaled(), space.longest / coarse.space.longest
    speeds = coarse.space.resample_moves(interval.learned["fields"][0], space)
    speed = scale * max(_usual_speed(coarse, speeds, interval.left), _echo_speed(coarse, interval.times))
    if speed < SLOWEST:
        return None
    sides = _sides(interval, space)
    if len(space.shape) > 1:  # on a line, the whole fit costs no more
        probe = _fit(interval, coarse, _plan(coarse.space.shape, speed, scale, sides), probing=True)
        if not probe or probe.missed > PROMISING:
            return None
    finest, plan = (
        frames.level().combined(interval.settings.channel_share).scaled(),
        _plan(space.shape, speed, 1, sides),
    )
    fit = _fit(interval, finest, plan, probing=False)
    return (plan, fit) if fit and fit.missed < CARRIED else None
