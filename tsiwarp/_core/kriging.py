"""Interpolate local Fourier coefficients in time, as sums of plane waves of several speeds.

A wave of speed `c` turns its coefficient by `exp(-i c |k| t)`, and fades as it leaves the tile. Each group of
coefficients is a mixture of such waves and of white noise. The mixture's shares give a covariance in time,
with which each coefficient is kriged. Coefficients are `(K, C, G, tiles, M)` for `K` frames, as in `tiling`.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core.tiling import BANDS, Tiling

SPEEDS = 25  # from the fastest in one direction to the fastest in the other
STAY = 0.55  # of a tile's size; a wave that has moved this far keeps 1/e of its coherence
NUGGET = 1e-4
NEARBY = 0.12  # radians, over which directions share their evidence; twice as much in a volume
ACROSS = 0.3  # weight of the other band's evidence; long waves tell the speed of short ones, or nearly
TINY = 1e-30


def power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _scaled(values: Tensor, factors: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(values) * factors[..., None])


class Precision:
    """The inverses of many small Hermitian matrices with one diagonal, given their entries below that.

    The sweep operator on whole planes is several times quicker than a batched solver.
    """

    def __init__(self, below: dict[tuple[int, int], Tensor], count: int) -> None:
        entries, diagonal = dict(below), [torch.full_like(below[1, 0].real, 1 + NUGGET)] * count
        for j in range(count):
            pivot = -1 / diagonal[j].clamp(min=NUGGET / 4)
            column = {
                i: entries[i, j] if i > j else entries[j, i].conj_physical() for i in range(count) if i != j
            }
            scaled = {i: _scaled(own, pivot) for i, own in column.items()}
            for k, own in column.items():
                diagonal[k], conjugate = torch.addcmul(diagonal[k], power(own), pivot), own.conj_physical()
                for i in (i for i in column if i > k):
                    entries[i, k] = torch.addcmul(entries[i, k], scaled[i], conjugate)
                entries[max(j, k), min(j, k)] = -(scaled[k] if k > j else scaled[k].conj_physical())
            diagonal[j] = pivot
        self.diagonal = [-own for own in diagonal]
        self.below = {pair: own.neg_() for pair, own in entries.items()}

    def times(self, vectors: Tensor) -> Tensor:
        rows = [_scaled(own, factor) for own, factor in zip(vectors, self.diagonal, strict=True)]
        for (i, j), entry in self.below.items():
            rows[i] = torch.addcmul(rows[i], entry, vectors[j])
            rows[j] = torch.addcmul(rows[j], entry.conj_physical(), vectors[i])
        return torch.stack(rows)


class Kriging:
    """For frames at some `times`, and speeds up to the `fastest`. Shares are `(G, tiles, SPEEDS + 1)`."""

    def __init__(self, tiling: Tiling, times: Sequence[float], fastest: float, like: Tensor) -> None:
        self.size, self.dims, self.times = tiling.size, tiling.dims, like.new_tensor(times)
        self.wavenumbers, self.directions = (own.to(like) for own in tiling.groups[1:])
        self.speeds = torch.linspace(-fastest, fastest, SPEEDS).to(like)
        pairs = [(i, j) for i in range(len(times)) for j in range(i)]
        lags, which = np.unique(np.round([times[i] - times[j] for i, j in pairs], 9), return_inverse=True)
        self._lag_of, self._waves = (
            dict(zip(pairs, which.tolist(), strict=True)),
            self.waves(like.new_tensor(lags)),
        )

    def waves(self, lags: Tensor) -> Tensor:
        """Each speed's correlation over these lags, `(lags, G, SPEEDS, 2 M)`. A speed stands for its step."""
        turns, ways = (
            lags[:, None, None, None] * self.wavenumbers[:, None],
            lags[:, None, None, None] * self.speeds[:, None],
        )
        fading = (-((ways / (STAY * self.size)) ** 2)).exp() * (
            -((turns * self.speeds.diff()[0]) ** 2) / 24
        ).exp()
        phases = turns * -self.speeds[:, None]
        return torch.stack([phases.cos() * fading, phases.sin() * fading], -1).flatten(-2)

    def _mixed(self, shares: Tensor, waves: Tensor) -> Tensor:
        return torch.view_as_complex((shares[..., :-1] @ waves).unflatten(-1, (-1, 2)))

    def precision(self, shares: Tensor) -> Precision:
        mixed = self._mixed(shares, self._waves)
        return Precision({pair: mixed[lag] for pair, lag in self._lag_of.items()}, len(self.times))

    def _evidence(self, diagonal: Tensor, below: dict[tuple[int, int], Tensor], weights: Tensor) -> Tensor:
        """The trace of these matrices times each speed's covariance, summed over each group."""
        sums = weights.new_zeros(len(self._waves), *weights.shape, 2)
        for pair, own in below.items():
            sums[self._lag_of[pair]] += torch.view_as_real(own)
        waves = (sums.mul_(2 * weights[..., None]).flatten(-2) @ self._waves.mT).sum(0)
        return torch.nn.functional.pad(waves, (0, 1)) + (diagonal * weights).sum(-1, keepdim=True)

    def fit(self, coefficients: Tensor, steps: int) -> Tensor:
        """The most likely shares, by multiplicative steps. Each coefficient has a variance of its own."""
        slopes = power(coefficients).sum((0, 1)) * self.wavenumbers[:, None] ** 2
        weights = (slopes / (slopes.amax((0, 2), keepdim=True) + TINY)).sqrt()
        band = torch.arange(len(slopes), device=slopes.device) % BANDS
        pooling = ((self.directions @ self.directions.T - 1) / (NEARBY * max(self.dims - 1, 1)) ** 2).exp()
        pooling = pooling * torch.where(band[:, None] == band, 1, ACROSS)
        shares = slopes.new_full((*slopes.shape[:2], SPEEDS + 1), 1 / (SPEEDS + 1))
        for _ in range(steps):
            solved = (precision := self.precision(shares)).times(coefficients)
            conjugates = solved.conj_physical()
            variances = (coefficients * conjugates).real.sum((0, 1)) / len(solved) + TINY
            products = {(i, j): (solved[i] * conjugates[j]).sum(0) for i, j in precision.below}
            seen = self._evidence(power(solved).sum((0, 1)), products, weights / variances)
            expected = self._evidence(torch.stack(precision.diagonal).sum(0), precision.below, weights)
            seen, expected = (torch.tensordot(pooling, own, 1).clamp(min=1e-12) for own in (seen, expected))
            shares = (shares * (seen / expected).clamp(max=1e3) ** 2).clamp(min=1e-9)
            shares /= shares.sum(-1, keepdim=True)
        return shares

    def weights(
        self, shares: Tensor, precision: Precision, waves: Tensor, linear: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each frame's, `(K, G, tiles, M)`, and the share of the variance that is left.

        The `waves` are over the lags from the frames. The noise is blended with the `linear` weights.
        """
        covariances = (
            self._mixed(shares, waves) + (linear[:, None, None] * (shares[..., -1] + NUGGET))[..., None]
        )
        solved = precision.times(covariances.conj_physical())
        return solved.conj_physical(), (1 + NUGGET - (covariances * solved).real.sum(0)).clamp(min=1e-6)
