"""Scattered samples, and their convex hull."""

import numpy as np
from scipy.optimize import linprog, nnls

from tsiwarp._errors import InputError
from tsiwarp._model.domain import BEYOND, Domain
from tsiwarp._model.inputs import Samples, distinct
from tsiwarp._times.calendar import Clock

THINNEST = 1e-6  # of the samples' cloud, beside its length


def _rank(points: np.ndarray) -> int:
    extents = np.linalg.svd(points - points.mean(0), compute_uv=False)
    return int((extents > THINNEST * extents[0]).sum())


def _projection(points: np.ndarray, query: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights of the points that give the nearest point of their hull, and its distance."""
    offsets = (points - query).T
    system, wanted = np.vstack([offsets, np.ones(len(points))]), np.r_[np.zeros(len(query)), 1]
    weights = nnls(system, wanted, maxiter=100 * len(points))[0]
    return weights / weights.sum(), float(np.linalg.norm(offsets @ weights) / weights.sum())


class ScatteredDomain(Domain):
    """Each sample has one window, its chart. `unit` has the parameters that vary, scaled to [0, 1]."""

    def __init__(self, samples: Samples, clock: Clock, field: str) -> None:
        super().__init__(samples.parameters, samples.names, clock, field)
        self.varying = [
            axis for axis, column in enumerate(self.parameters.T) if len(distinct(column, True)[0]) > 1
        ]
        self.low, self.width = (
            self.parameters[:, self.varying].min(0),
            np.ptp(self.parameters[:, self.varying], axis=0),
        )
        self.unit = self.to_unit(self.parameters)

    def check_span(self) -> None:
        if (rank := _rank(self.unit)) < (dims := len(self.varying)):
            names = ", ".join(self.names[axis] for axis in self.varying)
            raise InputError(
                f"The {len(self)} samples span only {rank} of the {dims} dimensions of their parameters "
                f"({names}). "
                + (
                    f"They are too few: give at least {dims + 1}."
                    if len(self) <= dims
                    else "One of them follows from the others: leave it out, or vary it on its own."
                )
            )

    def spans_without(self, index: int) -> bool:
        return _rank(np.delete(self.unit, index, 0)) == len(self.varying)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points[..., self.varying] - self.low) / self.width

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        point = self.parameters[0].copy()
        point[self.varying] = self.low + unit * self.width
        return point

    def rounded(self, unit: np.ndarray) -> list[float]:
        """A point of the hull in the parameters' units, with few digits if that keeps it inside."""
        exact = self.from_unit(unit)
        short, digits = exact.copy(), 4 - np.log10(self.width).astype(int)
        short[self.varying] = list(map(round, exact[self.varying].tolist(), digits.tolist()))
        return [float(value) for value in (short if self.covers(short) else exact)]

    @property
    def window_count(self) -> int:
        return len(self)

    def limits(self, axis: int) -> tuple[float, float]:
        return float(self.parameters[:, axis].min()), float(self.parameters[:, axis].max())

    def nearest(self, point: np.ndarray) -> tuple[int, bool]:
        gaps = np.square(self.unit - self.to_unit(point)).sum(1)
        return int(gaps.argmin()), bool(gaps.min() == 0)

    def is_inner(self, index: int) -> bool:
        """Whether a sample lies inside the hull of the others."""
        return _projection(np.delete(self.unit, index, 0), self.unit[index])[1] < 1e-9

    def linear_weights(self, point: np.ndarray) -> dict[int, float]:
        """Barycentric in the Delaunay simplex, which is the one with the least mean squared distance."""
        weights = _projection(self.unit, self.to_unit(point))[0]
        offsets = (self.unit - weights @ self.unit).T
        best = linprog(
            np.square(offsets).sum(0),
            A_eq=np.vstack([offsets, np.ones(len(self))]),
            b_eq=np.r_[np.zeros(len(offsets)), 1],
        )
        weights = np.where((weights := best.x if best.success else weights) > 1e-9, weights, 0)
        return {i: weight / float(weights.sum()) for i, weight in enumerate(weights.tolist()) if weight}

    def holds(self, unit: np.ndarray, slack: float = 0.0) -> bool:
        """Whether a point of the unit box lies in the hull."""
        return _projection(self.unit, unit)[1] <= 1e-9 + slack

    def _rounding(self, single_precision: bool) -> np.ndarray:
        """Of each parameter, in the unit box."""
        largest = np.maximum(np.abs(self.low), np.abs(self.low + self.width))
        return np.minimum((2e-7 if single_precision else 1e-15) * largest / self.width, 1e-4)

    def covers(self, point: np.ndarray, single_precision: bool = False) -> bool:
        return self.holds(self.to_unit(point), float(self._rounding(single_precision).sum()))

    def admit(self, queries: np.ndarray, single_precision: bool, extrapolate: bool) -> None:
        for axis in set(range(len(self.names))) - set(self.varying):
            self._admit_axis(axis, queries[:, axis], self.parameters[:1, axis], single_precision, False)
        for query in queries:
            nearest = self.nearest(query)[0]
            if (np.abs(self.to_unit(query) - self.unit[nearest]) <= self._rounding(single_precision)).all():
                query[:] = self.parameters[nearest]
            elif not extrapolate and not self.covers(query, single_precision):
                inside = self.from_unit(_projection(self.unit, self.to_unit(query))[0] @ self.unit)
                shown = ", ".join(
                    f"{name} = {value:.6g}" for name, value in zip(self.names, inside, strict=True)
                )
                raise InputError(
                    f"{self.label(query)} is out of range: it lies outside the samples' convex hull, "
                    f"whose nearest point is {shown}. {BEYOND}"
                )
