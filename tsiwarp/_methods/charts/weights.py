"""Interpolation in several parameters. Points are `(N, d)`, scaled so that distances mean something."""

from math import inf

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from torch import Tensor

TIE = 1 + 1e-6  # distances this close count as equal, so that no order of the samples decides
FLAT = 0.1  # a stencil grows until it is at least this thick, beside its length
CHARTS = 3.0  # that take part in a typical query
QUADRATIC = 5.0  # prior variance of the quadratic terms, beside that of the kernel r^3
LINEAR = 1e7  # and of the linear ones, which is all but free
WEAKEST = 0.05  # of a parameter's effect, beside the strongest one's


def neighbour_count(dims: int) -> int:
    return 4 * dims + 2


def parameter_scales(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For points in the unit box: the root of how fast each parameter changes the `(N, M)` values.

    A slope overstates how much more a strong parameter curves than a weak one, hence the root.
    """
    (count, dims), scales = points.shape, np.ones(points.shape[1])
    changes = cdist(values, values, "cityblock")
    for _ in range(2 if changes.any() else 0):
        gaps = cdist(points * scales, points * scales)
        i, j = np.nonzero((gaps > 0) & (gaps <= TIE * np.sort(gaps)[:, [min(count - 1, 4 * dims)]]))
        squares = nnls(
            np.square((points[i] - points[j]) / gaps[i, j, None]),
            np.square(changes / changes.max())[i, j] / gaps[i, j] ** 2,
        )[0]
        scales = np.sqrt(np.sqrt(squares / squares.max()).clip(WEAKEST)) if squares.any() else scales
    return scales


def stencil(points: np.ndarray, centre: int) -> list[int]:
    """The centre and its nearest neighbours, nearest first."""
    offsets = points - points[centre]
    gaps = np.linalg.norm(offsets, axis=1)
    order, whole = gaps.argsort(kind="stable"), np.linalg.svd(offsets, compute_uv=False)
    for last in order[min(neighbour_count(points.shape[1]), len(points) - 1) :]:
        members = order[gaps[order] <= TIE * gaps[last]]
        extents = np.linalg.svd(offsets[members], compute_uv=False)
        if extents[-1] / extents[0] >= min(FLAT, 0.5 * whole[-1] / whole[0]):
            break
    return members.tolist()


def partition(points: Tensor, query: Tensor, spacing: float) -> dict[int, Tensor]:
    """Each chart's share in a query: a softened choice of the nearest sample, which alone counts near it."""
    gaps = (points - query).norm(dim=1)
    least = gaps.min()
    shares = (least + (CHARTS ** (1 / len(query)) - 1) * least.clamp(max=spacing) - gaps).relu()
    chosen = sorted(shares.nonzero().flatten().tolist(), key=gaps.tolist().__getitem__)
    return dict(zip(chosen, shares[chosen] / shares.sum(), strict=True))


class Kriging:
    """Cardinal functions on a stencil: the spline `r^3` with linear and quadratic terms.

    A neighbour's `noise` lets the interpolant miss it. The centre, which comes first, has none.
    """

    def __init__(self, points: np.ndarray, noise: np.ndarray) -> None:
        self._centre = torch.from_numpy(points[0])
        offsets = torch.from_numpy(points) - self._centre
        self._length = float(offsets[1:].norm(dim=1).mean())
        self._nodes, self._count = offsets / self._length, len(points)
        radii = self._nodes.norm(dim=1)
        self._reach, basis = 1.5 * float(radii.max()), self._basis(self._nodes)
        system = torch.cat(
            [basis, torch.nn.functional.pad(basis[:, self._count :].T, (0, len(self._centre) + 1))]
        )
        slack = torch.cat(
            [
                torch.from_numpy(noise) * radii**3,
                radii.new_zeros(1),
                torch.full_like(self._centre, -1 / LINEAR),
            ]
        )
        self._inverse = torch.linalg.pinv(system + slack.diag(), rtol=1e-15, hermitian=True)

    def _basis(self, offsets: Tensor) -> Tensor:
        squares = (offsets[..., None, :] - self._nodes).square().sum(-1)
        kernel = squares**1.5 + QUADRATIC * (offsets @ self._nodes.T).square()
        return torch.cat([kernel, torch.ones_like(offsets[..., :1]), offsets], -1)

    def _offsets(self, queries: Tensor, reach: float) -> Tensor:
        offsets = (queries - self._centre) / self._length
        return offsets / (offsets.norm(dim=-1, keepdim=True) / reach).clamp(min=1)

    def weights(self, query: Tensor) -> Tensor:
        """Far beyond the stencil they stop changing."""
        return self._inverse[: self._count] @ self._basis(self._offsets(query, self._reach))

    def without_centre(self) -> Tensor:
        """The weights with which the neighbours alone predict the centre."""
        return -self._inverse[0, 1 : self._count] / self._inverse[0, 0]

    def spread(self, queries: Tensor) -> Tensor:
        """The standard deviation that kriging gives its prediction."""
        basis = self._basis(offsets := self._offsets(queries, inf))
        variance = QUADRATIC * offsets.square().sum(-1).square() - ((basis @ self._inverse) * basis).sum(-1)
        return variance.clamp(min=0).sqrt()

    def covariance(self, queries: Tensor) -> Tensor:
        """Between the errors of its predictions."""
        basis = self._basis(offsets := self._offsets(queries, inf))
        return (
            torch.cdist(offsets, offsets) ** 3
            + QUADRATIC * (offsets @ offsets.T) ** 2
            - basis @ self._inverse @ basis.T
        )

    def spread_without_centre(self) -> float:
        return float(self._inverse[0, 0].abs().rsqrt())
