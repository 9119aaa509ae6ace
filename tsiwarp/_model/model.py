"""A whole sequence: finds the window for a query, and fits it when it is first needed."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor

from tsiwarp._errors import InputError, warn
from tsiwarp._io.clock import show_time
from tsiwarp._model import jobs, memory, storage
from tsiwarp._model.inputs import Grid, numbers
from tsiwarp._model.jobs import Job
from tsiwarp._model.recipe import Recipe
from tsiwarp._windows.local import Local
from tsiwarp._windows.method import Arrays, Span, as_arrays
from tsiwarp._windows.survey import Scores
from tsiwarp._windows.verdict import doubts
from tsiwarp._windows.window import Window

FITS_KEPT = 2**30  # bytes; a fit that is dropped repeats exactly when it is needed again
WINDOWS_KEPT = 2**28  # bytes of frames that stay ready for sampling
Place = tuple[int, ...]


class Displacement(NamedTuple):
    """How one snapshot takes part in a frame: `warp(snapshot, field)` has the Lagrange `weight`."""

    time: float
    weight: float
    field: Any


class _Answer(NamedTuple):
    frame: Tensor
    error: Tensor | None
    warnings: list[str]


class Model:
    """Reconstructs frames at any time in its range. `fit` and `load` make one."""

    def __init__(
        self,
        frames: Any,
        grid: Grid,
        recipe: Recipe,
        extrapolate: bool,
        known: Mapping[int, Arrays] | None = None,
    ) -> None:
        self._frames, self._grid, self._recipe, self._extrapolate = frames, grid, recipe, extrapolate
        self._known = known or {}
        self._lock = threading.Lock()
        self._fits: LRUCache[int, Arrays] = LRUCache(
            FITS_KEPT, lambda fit: min(FITS_KEPT, sum(x.nbytes for x in fit.values()))
        )
        self._ready: LRUCache[int, Window] = LRUCache(
            max(1, 6 * WINDOWS_KEPT // (2 * memory.needed(recipe.layout)))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (
            self._frames,
            self._grid,
            self._recipe,
            self._extrapolate,
            self._known or dict(self._fits),
        )

    def __repr__(self) -> str:
        return (
            f"<tsiwarp.Model: {self._grid.index.size} frames of shape {self._recipe.layout.shape}, "
            f"{self._ranges()}>"
        )

    @property
    def times(self) -> np.ndarray:
        """The frames' times, ascending; `(N, d)` for a grid of parameters."""
        grid = self._grid
        return grid.axes[0].copy() if len(grid.axes) == 1 else grid.parameters()[grid.index.ravel()]

    def __call__(self, t: Any, *, extrapolate: bool | None = None) -> Any:
        """The frame at time `t`, laid out like an input frame, or a stack for a list of times."""
        return self._query(t, extrapolate, False)

    def error(self, t: Any, *, extrapolate: bool | None = None) -> Any:
        """An estimate of the absolute error of `model(t)` at each pixel, in the data's units."""
        with torch.no_grad():
            return self._query(t, extrapolate, True)

    def displacement(self, t: Any, *, extrapolate: bool | None = None) -> list[Displacement]:
        """Each snapshot's time, weight and `(D, *spatial)` field in pixels, for one query.

        On a grid of parameters these are the moves along the last parameter.
        """
        points, _ = self._points(t, extrapolate)
        if len(points) != 1:
            raise InputError("displacement takes one time. Call it once for each.")
        axis = max(i for i, values in enumerate(self._grid.axes) if len(values) > 1)
        window = self._window(points[0], axis, (0,) * (len(self._grid.axes) - 1 - axis), False)[0]
        return [
            Displacement(time, weight, self._out(field, t))
            for time, weight, field in window.displacements(points[0, axis])
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Fit every window, and write them with the frames to one safetensors file, atomically."""
        self._save(path)

    def _save(
        self,
        path: str | os.PathLike[str],
        executor: Any = None,
        resume: bool = False,
        progress: Callable[[int], Any] = int,
    ) -> None:
        contents = storage.Contents(self._frames, self._grid, self._recipe, self._extrapolate)
        storage.write(path, contents, partial(self._learn_from, executor=executor, progress=progress), resume)

    def _learn_from(
        self, start: int, executor: Any = None, progress: Callable[[int], Any] = int
    ) -> Iterator[Arrays]:
        """What each window along the first parameter learns, in order."""
        keys = range(start, storage.window_count(self._grid, self._recipe))
        fits = jobs.in_order(jobs.learn, ((self._job(key),) for key in keys), self._recipe, executor)
        progress(start)
        for key, learned in zip(keys, fits, strict=True):
            for message in self._doubts(Scores(*learned["scores"].tolist()), 0, self._line(key)[1]):
                warn(message)
            yield learned
            progress(key + 1)

    def _line(self, key: int) -> tuple[np.ndarray, Span]:
        """The frames along the first parameter that window `key` lies among, and its span."""
        method, times = self._recipe.method, self._grid.axes[0]
        line, number = divmod(key, method.count(times))
        return self._grid.index.reshape(len(times), -1)[:, line], method.span(times, number)

    def _job(self, key: int) -> Job:
        line, span = self._line(key)
        with self._lock:
            learned = self._fits.get(key) or self._known.get(key)
        return Job(
            self._recipe,
            jobs.pick(self._frames, line[span.members]),
            self._grid.axes[0][span.members].tolist(),
            span.left,
            learned,
        )

    def _span(self, axis: int, value: float) -> Span:
        method, times = self._recipe.method, self._grid.axes[axis]
        interval = int(np.clip(np.searchsorted(times, value, "right") - 1, 0, len(times) - 2))
        return method.span(times, method.serving(interval))

    def _show(self, axis: int, value: float) -> str:
        return show_time(value, self._recipe.layout.clock and axis == 0)

    def _label(self, point: Any) -> str:
        return ", ".join(
            f"{self._grid.names[axis]} = {self._show(axis, value)}"
            for axis, value in enumerate(np.ravel(point))
        )

    def _suggested(self, entry: dict[str, Any]) -> str:
        axis = self._grid.names.index(entry["parameter"]) if "parameter" in entry else 0
        return f"{self._grid.names[axis]} = {self._show(axis, entry['t'])}"

    def _ranges(self) -> str:
        limits = [self._recipe.method.limits(values) for values in self._grid.axes]
        return ", ".join(
            f"{self._grid.names[i]} from {self._show(i, low)} to {self._show(i, high)}"
            for i, (low, high) in enumerate(limits)
        )

    def _between(self, axis: int, span: Span) -> str:
        own = span.members[span.left :]
        last = own[1] if isinstance(self._recipe.method, Local) else own[-1]
        first, second = (self._show(axis, self._grid.axes[axis][i]) for i in (own[0], last))
        return f"between {self._grid.names[axis]} = {first} and {second}"

    def _doubts(self, scores: Scores, axis: int, span: Span) -> list[str]:
        return doubts(scores, self._between(axis, span))

    def _points(self, t: Any, extrapolate: bool | None) -> tuple[Tensor, bool]:
        """The queries as `(Q, d)` float64 on the CPU, and whether there was a single one."""
        axes = self._grid.axes
        if isinstance(t, (list, tuple)) and t and any(isinstance(value, Tensor) for value in t):
            t = torch.stack([torch.as_tensor(value, dtype=torch.float64) for value in t])
        values = numbers(t, "The query")
        if values.ndim > 2 or (values.shape[-1:] != (len(axes),) and (len(axes) > 1 or values.ndim == 2)):
            wanted = (
                "a number or a list of numbers"
                if len(axes) == 1
                else f"of shape ({len(axes)},) or (Q, {len(axes)})"
            )
            raise InputError(
                f"A query must be {wanted}, not of shape {values.shape}. The model has {self._ranges()}."
            )
        single, values = values.ndim == (len(axes) > 1), values.reshape(-1, len(axes))
        coarse = "float32" in str(getattr(t, "dtype", ""))
        for i, (column, axis) in enumerate(zip(values.T, axes, strict=True)):
            _snap(column, axis, coarse)
            low, high = self._recipe.method.limits(axis)
            outside = column[(column < low) | (column > high)]
            if len(outside) and (
                len(axis) == 1 or not (self._extrapolate if extrapolate is None else extrapolate)
            ):
                raise InputError(
                    f"{self._grid.names[i]} = {self._show(i, outside[0])} is out of range: "
                    "the valid range is "
                    f"{self._show(i, low)} to {self._show(i, high)}. To go beyond it, "
                    "pass extrapolate=True (--extrapolate)."
                )
        points = torch.from_numpy(values)
        if isinstance(t, Tensor) and t.requires_grad:
            live = t.cpu().double().reshape(points.shape)
            points = points + (live - live.detach())
        return points, single

    def _out(self, values: Tensor, t: Any) -> Any:
        if isinstance(self._frames, Tensor):
            return values.to(self._frames.device)
        return values if isinstance(t, Tensor) or values.requires_grad else values.cpu().numpy()

    def _query(self, t: Any, extrapolate: bool | None, errors: bool) -> Any:
        points, single = self._points(t, extrapolate)
        groups: dict[int, list[int]] = {}
        for i, point in enumerate(points):
            groups.setdefault(
                self._span(0, point[0].item()).number if len(self._grid.axes[0]) > 1 else 0, []
            ).append(i)
        recording = torch.is_grad_enabled()

        def answer(rows: list[int]) -> list[_Answer]:
            with torch.set_grad_enabled(recording):
                return [self._at(points[i], len(self._grid.axes) - 1, (), errors) for i in rows]

        tasks = [(rows,) for rows in groups.values()]
        answers = (
            jobs.in_order(answer, tasks, self._recipe)
            if len(tasks) > 1
            else (answer(*task) for task in tasks)
        )
        layout = self._recipe.layout
        stack = torch.empty(
            len(points), *layout.shape, dtype=getattr(torch, layout.real), device=self._recipe.device
        )
        for rows, group in zip(groups.values(), answers, strict=True):
            for row, (frame, error, _) in zip(rows, group, strict=True):
                stack[row] = self._recipe.outward(frame if error is None else error)
            for message in dict.fromkeys(message for one in group for message in one.warnings):
                warn(message)
        return self._out(stack[0] if single else stack, t)

    def _with_error(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One frame and its estimated error, from one alignment."""
        frame, error, messages = self._at(torch.from_numpy(point), len(point) - 1, (), True)
        assert error is not None
        for message in messages:
            warn(message)
        return self._recipe.outward(frame).cpu().numpy(), self._recipe.outward(error).cpu().numpy()

    def _prefit(self, points: np.ndarray, executor: Any) -> None:
        """Fit, on an executor, the windows along the first parameter that these queries need."""
        grid, keys = self._grid, set()
        for point in points if len(grid.axes[0]) > 1 and not self._known else ():
            near = [
                self._span(axis, point[axis]).members if len(grid.axes[axis]) > 1 else [0]
                for axis in range(1, len(point))
            ]
            keys |= {self._key(later, self._span(0, point[0])) for later in product(*near)}
        fits = jobs.in_order(jobs.learn, ((self._job(key),) for key in keys), self._recipe, executor)
        self._known = self._known or dict(zip(keys, fits, strict=True))

    def _key(self, later: Place, span: Span) -> int:
        line = int(np.ravel_multi_index(later, self._grid.index.shape[1:])) if later else 0
        return line * self._recipe.method.count(self._grid.axes[0]) + span.number

    def _at(self, point: Tensor, axis: int, later: Place, errors: bool) -> _Answer:
        """Interpolate along the parameters up to `axis`; the `later` ones stay at these grid places."""
        if axis < 0:
            frame = self._recipe.inward(self._frames[int(self._grid.index[later])])
            return _Answer(frame, frame * 0 + 0.0 if errors else None, [])
        values, t = self._grid.axes[axis], point[axis]
        place = min(int(np.searchsorted(values, t.item())), len(values) - 1)
        exact = self._at(point, axis - 1, (place, *later), errors) if values[place] == t.item() else None
        if exact and (not t.requires_grad or len(values) == 1 or errors):
            return exact
        window, inherited, messages = self._window(point, axis, later, errors)
        if (
            exact
        ):  # the frame itself, with the slope from just inside the interval, where no limiter is at its kink
            inward = t + 1e-3 * float(
                values[place + 1 if place + 1 < len(values) else place - 1] - values[place]
            )
            return exact._replace(
                frame=exact.frame
                + (window.frame(inward) - window.frame(inward.detach().requires_grad_())).nan_to_num()
            )
        frame, error = window.frame_and_error(t, inherited) if errors else (window.frame(t), None)
        return _Answer(frame, error, messages + self._doubts(window.scores, axis, self._span(axis, t.item())))

    def _window(
        self, point: Tensor, axis: int, later: Place, errors: bool
    ) -> tuple[Window, Tensor | None, list[str]]:
        """The window along `axis`, the errors of its frames, and the warnings that came with them."""
        span = self._span(axis, point[axis].item())
        if axis == 0:
            return self._stored(self._key(later, span)), None, []
        parts = [self._at(point, axis - 1, (place, *later), errors) for place in span.members]
        frames = self._recipe.prepare(
            torch.stack([part.frame for part in parts]), self._grid.axes[axis][span.members].tolist()
        )
        inherited = torch.stack([part.error for part in parts if part.error is not None]) if errors else None
        return (
            self._recipe.window(frames, span.left),
            inherited,
            [message for part in parts for message in part.warnings],
        )

    def _stored(self, key: int) -> Window:
        with self._lock:
            window = self._ready.get(key)
        if window is None:
            window = self._job(key).window()
            with self._lock:
                self._fits[key] = as_arrays(window.learned)
                if not getattr(self._frames, "requires_grad", False):  # a graph serves one backward pass only
                    self._ready[key] = window
        return window


def _snap(queries: np.ndarray, nodes: np.ndarray, coarse: bool) -> None:
    """Move queries that miss a frame's time by rounding only, as 0.1 + 0.2 misses 0.3, on to it."""
    above = np.searchsorted(nodes, queries).clip(max=len(nodes) - 1)
    gap = np.diff(nodes).min() if len(nodes) > 1 else np.inf
    for near in (nodes[above], nodes[np.maximum(above - 1, 0)]):
        rounded = coarse or (near == near.astype(np.float32)) & ((queries < nodes[0]) | (queries > nodes[-1]))
        close = np.abs(queries - near) <= np.minimum(
            np.where(rounded, 1e-7, 1e-15) * np.abs(near), 1e-4 * gap
        )
        queries[close] = near[close]
