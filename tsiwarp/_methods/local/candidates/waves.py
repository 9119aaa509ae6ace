"""For waves that cross, which no one warp can carry: their local spectra are kriged in time.

Frames say nothing of a standing wave whose nodes in time they all hit. Such a wave would fill its whole tile,
whereas the default is wrong only where waves cross. So the default supplies it, from the places beside those.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core.kriging import SPEEDS, Precision, power
from tsiwarp._core.tiling import MIRRORED, THINNEST, Tiling
from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._methods.local.wave_fit import CARRIED, SIZES, Plan, Spectra, Tiles, fit_waves
from tsiwarp._methods.protocol import Arrays, Learned
from tsiwarp._process import lazy
from tsiwarp._space.pixels import Pixels
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space

PLAN = "waves.plan"  # the tiles' size, the fastest speed, `Fit.missed`, and the sides
TILES = "waves.tiles"  # the numbers of those that are used
SHARES = "waves.shares"
KEPT = 1_000_000  # coefficients, up to which what all queries share is kept
DOUBT = 0.6  # variance of the default's coefficients, over that of its mismatch
ROUNDS = 3  # in which the default's error is confined to where it stands out
STANDING_OUT = 0.55, 0.1  # of its size in the tile and in the picture, at which half of it is kept


class _Correction(NamedTuple):
    """Of the default's coefficients on some tiles."""

    tiles: Tensor
    values: Tensor
    unknown: Tensor  # from 0 to 1: how far the default's own coefficient is the better one


class Waves(Candidate):
    name = "waves"
    variants = ("confined", "fused", "kriged")
    misfits = ("left_out", "uncertainty", "correction", "correction_around", "disagreement")
    corrects = adds_up = True

    @classmethod
    def learn(cls, interval: Interval, level: Level) -> Learned:
        if not interval.settings.waves or not (found := fit_waves(interval, level)):
            return {}
        plan, (tiles, shares, missed) = found
        numbers = [plan.size, plan.fastest, missed, *(side for own in plan.sides for side in own)]
        return {PLAN: shares.new_tensor(numbers), TILES: tiles.float(), SHARES: shares}

    @classmethod
    def accepts(cls, learned: Arrays, space: Space) -> bool:
        if set(learned) != {PLAN, TILES, SHARES} or learned[PLAN].shape != (3 + 2 * space.dims,):
            return not learned
        size, wide = learned[PLAN][0], sum(length >= THINNEST for length in space.shape)
        if (
            not isinstance(space, Pixels)
            or not wide
            or size not in range(SIZES[wide][1], SIZES[wide][2] + 1, 4)
        ):
            return False
        tiling, numbers = Tiling(space.shape, int(size), [[MIRRORED] * 2] * space.dims), learned[TILES]
        return (
            learned[SHARES].shape == (len(tiling.groups.places), *numbers.shape, SPEEDS + 1)
            and numbers.ndim == 1
            and bool(len(numbers) and numbers.min() >= 0 and numbers.max() < len(tiling))
        )

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return PLAN in interval.learned

    @classmethod
    def unexplained(cls, interval: Interval) -> float:
        return (float(interval.learned[PLAN][2]) / CARRIED) ** 3 if cls.applies(interval) else 1.0

    @lazy
    def _spectra(self) -> Spectra:
        (size, fastest, _, *sides), frames = self.interval.learned[PLAN].tolist(), self.interval.frames
        plan = Plan(int(size), fastest, np.reshape(sides, (-1, 2)).astype(int).tolist())
        return Spectra(self.interval, frames.values, frames.units, plan)

    def _prepare(self) -> Iterator[tuple[Tiles, Tensor, Precision]]:
        spectra, numbers = self._spectra, self.interval.learned[TILES].long()
        for some, tiles in zip(spectra.batches(len(numbers)), spectra.tiles(numbers), strict=True):
            shares = self.interval.learned[SHARES][:, some].to(tiles.levels)
            yield tiles, shares, spectra.kriging.precision(shares)

    @lazy
    def _prepared(self) -> list[tuple[Tiles, Tensor, Precision]]:
        count = len(self.interval.learned[TILES]) * self._spectra.tiling.groups.places.numel()
        return list(self._prepare()) if count <= KEPT else []

    @lazy
    @torch.no_grad()
    def _left_out(self) -> Tensor:
        """`(1, *spatial)`, blurred, since the frames have their fronts elsewhere than a query does."""
        spectra, frames = self._spectra, self.interval.frames
        blocks = spectra.tiling.empty_blocks(frames.values[:2].flatten(0, 1))
        for tiles, _, precision in self._prepared or self._prepare():
            misses = spectra.misses(tiles, precision).expand(2, -1, -1, -1, -1)
            spectra.tiling.add(blocks, misses.flatten(0, 1), tiles.numbers)
        return frames.space.blur(
            spectra.tiling.picture(blocks).abs().mean(0, keepdim=True), spectra.tiling.size / 16
        )

    def _corrections(self, query: Query, default: Tensor, mismatch: Tensor) -> list[_Correction]:
        spectra, found = self._spectra, []
        tiling, kriging = spectra.tiling, spectra.kriging
        blocks, mismatched = spectra.blocks(default), tiling.blocks(mismatch)
        waves = kriging.waves(query.s.to(default) - kriging.times)
        linear = default.new_zeros(len(kriging.times))
        linear[spectra.left : spectra.left + 2] = torch.stack([1 - query.share, query.share])
        for (numbers, levels, coefficients), shares, precision in self._prepared or self._prepare():
            weights, left = kriging.weights(shares, precision, waves, linear)
            variance = left * power(coefficients).mean(0).sum(0)
            doubt = power(tiling.spectra(mismatched, numbers)).sum(0) * (DOUBT / 2 * query.height**2)
            doubt = doubt + doubt.mean(-1, keepdim=True)
            error = (weights[:, None] * coefficients).sum(0) - tiling.spectra(blocks, numbers, levels)
            found.append(_Correction(numbers, error, variance / (variance + doubt + 1e-12)))
        return found

    def at(self, query: Query, default: Tensor) -> Proposer:
        spectra, space = self._spectra, self.interval.frames.space
        tiling, mismatch = spectra.tiling, query.aligned.warped[query.pair].diff(dim=0)[0] * spectra.units
        corrections = self._corrections(query, default, mismatch)

        def picture(parts: Iterator[Tensor]) -> Tensor:
            blocks = tiling.empty_blocks(default)
            for (numbers, _, _), part in zip(corrections, parts, strict=True):
                tiling.add(blocks, part, numbers)
            return tiling.picture(blocks)

        def size(values: Tensor) -> Tensor:
            return space.blur(values.abs().mean(0, keepdim=True), 2.0)

        def around(values: Tensor) -> Tensor:
            return space.resample(space.coarser(tiling.size / 8).resample(values, 2.4))

        def confined(error: Tensor) -> tuple[Tensor, Tensor]:
            own = size(error) + floor
            ratio = own / (STANDING_OUT[0] * around(own) + STANDING_OUT[1] * own.mean() + 1e-12)
            return error * (1 - 1 / (1 + ratio**3)), own

        floor, kriged = 0.2 * size(mismatch), picture(error for _, error, _ in corrections)
        fused = picture(error * (1 - unknown) for _, error, unknown in corrections)
        for _ in range(ROUNDS):
            blocks = tiling.blocks(confined(fused)[0])
            fused = picture(
                error + unknown * (tiling.spectra(blocks, numbers) - error)
                for numbers, error, unknown in corrections
            )
        best, own = confined(fused)
        misfits = torch.cat([self._left_out, size(best - fused), own, around(own), size(kriged - fused)])
        ramp = (20 * torch.minimum(query.share, 1 - query.share)).clamp(0, 1)

        def propose(points: Points) -> Proposal:
            units = self.interval.frames.units[:, None]
            values = [points.default + points.take(part) * (ramp / units) for part in (best, fused, kriged)]
            return Proposal(values, list(points.take(misfits)[:, None] / units))

        return propose
