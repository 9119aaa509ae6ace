"""Where a model's frames lie in time or in several parameters: its windows, its range and their names."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsiwarp._errors import InputError
from tsiwarp._methods.protocol import Method, Span
from tsiwarp._model.inputs import Grid, numbers
from tsiwarp._times.calendar import Clock, show_number
from tsiwarp._trust.alignment import Scores
from tsiwarp._trust.diagnosis import warnings_for

Place = tuple[int, ...]


@dataclass(frozen=True)
class Domain:
    """The windows along the first parameter can be fitted ahead of any query, and have integer keys."""

    grid: Grid
    method: Method
    clock: Clock
    field: str = ""  # for warnings to name

    @property
    def _per_line(self) -> int:
        return self.method.count(self.grid.axes[0]) if len(self.grid.axes[0]) > 1 else 0

    @property
    def window_count(self) -> int:
        return self._per_line * self.grid.index[0].size

    def span(self, axis: int, value: float) -> Span:
        times = self.grid.axes[axis]
        interval = int(np.clip(np.searchsorted(times, value, "right") - 1, 0, len(times) - 2))
        return self.method.span(times, self.method.serving(interval))

    def key(self, value: float, later: Place) -> int:
        """Of the window that serves `value`, with the other parameters at the grid places `later`."""
        line = int(np.ravel_multi_index(later, self.grid.index.shape[1:])) if later else 0
        return line * self._per_line + self.span(0, value).number if self._per_line else 0

    def keys_needed(self, point: np.ndarray) -> set[int]:
        axes = self.grid.axes
        near = [self.span(i, point[i]).members if len(axes[i]) > 1 else [0] for i in range(1, len(axes))]
        return {self.key(point[0], later) for later in product(*near) if self._per_line}

    def line(self, key: int) -> tuple[np.ndarray, Span]:
        """The frames along the first parameter that a window lies among, and its span."""
        times, (line, number) = self.grid.axes[0], divmod(key, self._per_line)
        return self.grid.index.reshape(len(times), -1)[:, line], self.method.span(times, number)

    def _show(self, axis: int, value: float) -> str:
        return self.clock.show(value) if axis == 0 else show_number(value)

    def label(self, point: Any, first_axis: int = 0) -> str:
        values = enumerate(np.ravel(point), first_axis)
        return ", ".join(f"{self.grid.names[axis]} = {self._show(axis, value)}" for axis, value in values)

    def row_label(self, row: dict[str, Any]) -> str:
        """For a row or a suggestion of `evaluate`."""
        axis = self.grid.names.index(row["parameter"]) if "parameter" in row else 0
        return self.label(row["t"], axis) + (f", along {row['along']}" if "along" in row else "")

    def _range(self, axis: int) -> str:
        return " to ".join(self._show(axis, end) for end in self.method.limits(self.grid.axes[axis]))

    def ranges(self) -> str:
        return ", ".join(f"{name} from {self._range(axis)}" for axis, name in enumerate(self.grid.names))

    def warnings_for(self, scores: Scores, axis: int, span: Span) -> list[str]:
        first, last = self.grid.axes[axis][[span.members[span.left], span.members[span.right]]]
        of = f"of {self.field} " * bool(self.field)
        return warnings_for(scores, f"{of}between {self.label(first, axis)} and {self._show(axis, last)}")

    def _from_dates(self, t: Any) -> Any:
        """Typed dates, and any dates in a model's calendar, as its seconds."""
        if not self.clock.dated or isinstance(t, Tensor):
            return t
        with suppress(ValueError, TypeError, RuntimeError):
            if (given := np.asarray(t)).dtype.kind in ("U" if self.clock.unix else "UMO"):
                dates = given.astype("M8[us]") if given.dtype.kind == "M" else given
                seconds = [self.clock.parse(str(date), self.grid.axes[0][0]) for date in dates.flat]
                return t if None in seconds else np.reshape(np.array(seconds), given.shape)
        return t

    def nearest(self, point: np.ndarray) -> tuple[int, bool]:
        """The frame that is nearest on each axis, the earlier at a tie, and whether it is at the point."""
        axes = self.grid.axes
        place = [
            round(np.interp(t, axis, np.arange(len(axis))) - 1e-9)
            for t, axis in zip(point, axes, strict=True)
        ]
        return int(self.grid.index[tuple(place)]), all(
            axis[i] == t for t, axis, i in zip(point, axes, place, strict=True)
        )

    def linear_weights(self, point: np.ndarray) -> dict[int, float]:
        """Of each frame in the multilinear blend."""
        sides = []
        for t, axis in zip(point.tolist(), self.grid.axes, strict=True):
            i = int(np.clip(np.searchsorted(axis, t, "right") - 1, 0, max(len(axis) - 2, 0)))
            share = (t - axis[i]) / (axis[i + 1] - axis[i]) if len(axis) > 1 else 0
            sides.append([(place, weight) for place, weight in ((i, 1 - share), (i + 1, share)) if weight])
        return {
            int(self.grid.index[tuple(place for place, _ in corner)]): prod(
                float(weight) for _, weight in corner
            )
            for corner in product(*sides)
        }

    def covers(self, point: np.ndarray) -> bool:
        return all(axis[0] <= t <= axis[-1] for t, axis in zip(point, self.grid.axes, strict=True))

    def points(self, t: Any, extrapolate: bool) -> tuple[Tensor, bool]:
        """Checked queries as `(Q, d)` float64 on the CPU, and whether there was a single one."""
        axes, dims = self.grid.axes, len(self.grid.axes)
        if isinstance(t, (list, tuple)) and any(isinstance(value, Tensor) for value in t):
            t = torch.stack([torch.as_tensor(value, dtype=torch.float64) for value in t])
        values = numbers(self._from_dates(t), "The query")
        if values.ndim > 2 or (values.shape[-1:] != (dims,) and (dims > 1 or values.ndim == 2)):
            wanted = "a number or a list of numbers" if dims == 1 else f"of shape ({dims},) or (Q, {dims})"
            raise InputError(
                f"A query must be {wanted}, not of shape {values.shape}. The model has {self.ranges()}."
            )
        single, values = values.ndim == (dims > 1), values.reshape(-1, dims)
        for i, (column, axis) in enumerate(zip(values.T, axes, strict=True)):
            _snap(column, axis, "float32" in str(getattr(t, "dtype", "")))
            low, high = self.method.limits(axis)
            outside = column[(column < low) | (column > high)]
            if len(outside) and (len(axis) == 1 or not extrapolate):
                raise InputError(
                    f"{self.label(outside[0], i)} is out of range: the valid range is {self._range(i)}. "
                    "To go beyond it, pass extrapolate=True (--extrapolate)."
                )
        points = torch.from_numpy(values)
        if isinstance(t, Tensor) and t.requires_grad:
            live = t.cpu().double().reshape(points.shape)
            points = points + (live - live.detach())
        return points, single


def _snap(queries: np.ndarray, nodes: np.ndarray, single_precision: bool) -> None:
    """Move queries that miss a frame's time by rounding only, as 0.1 + 0.2 misses 0.3, on to it."""
    above = np.searchsorted(nodes, queries).clip(max=len(nodes) - 1)
    gap = np.diff(nodes).min() if len(nodes) > 1 else np.inf
    for near in (nodes[above], nodes[np.maximum(above - 1, 0)]):
        # Times that were once float32 miss the end of the range by more.
        beyond = (near == near.astype(np.float32)) & ((queries < nodes[0]) | (queries > nodes[-1]))
        slack = np.where(single_precision | beyond, 1e-7, 1e-15) * np.abs(near)
        close = np.abs(queries - near) <= np.minimum(slack, 1e-4 * gap)
        queries[close] = near[close]
