"""Answer queries in the core's layout, and fit each window when it is first needed."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor

from tsiwarp._description.mesh import Mesh
from tsiwarp._errors import warn
from tsiwarp._methods.protocol import Arrays
from tsiwarp._methods.window import Window
from tsiwarp._model import memory, scheduling
from tsiwarp._model.domain import Domain, Place
from tsiwarp._model.inputs import Grid
from tsiwarp._model.recipe import Recipe
from tsiwarp._process import PerProcess
from tsiwarp._times.calendar import Clock
from tsiwarp._trust.alignment import Scores

KEPT = 2**30  # bytes of fits, and again of ready windows; a dropped fit repeats exactly when it is needed
NUDGE = 1e-3  # of an interval; just inside it, no limiter is at its kink


class Answer(NamedTuple):
    frame: Tensor
    error: Tensor | None
    warnings: list[str]
    mesh: Mesh | None


class Engine:
    """Several parameters are taken one after another: each stage's results are the next one's frames."""

    def __init__(
        self, frames: Any, grid: Grid, recipe: Recipe, clock: Clock, known: Mapping[int, Arrays] | None = None
    ) -> None:
        self.frames, self.grid, self.recipe, self.known = frames, grid, recipe, known or {}
        self.domain = Domain(grid, recipe.method, clock, recipe.field.key)
        self._lock = PerProcess(threading.Lock)
        self._fits: LRUCache[int, Arrays] = LRUCache(
            KEPT, lambda fit: min(KEPT, sum(x.nbytes for x in fit.values()))
        )
        self._ready: LRUCache[int, dict[bool, Window]] = LRUCache(max(1, KEPT // memory.needed(recipe.field)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (
            self.frames,
            self.grid,
            self.recipe,
            self.domain.clock,
            self.known or dict(self._fits),
        )

    def job(self, key: int) -> scheduling.Job:
        line, span = self.domain.line(key)
        with self._lock():
            learned = self._fits.get(key) or self.known.get(key)
        return scheduling.Job.of(self.recipe, self.frames, line, self.grid.axes[0], span, learned)

    def learn(self, keys: Iterable[int], executor: Any = None) -> Iterator[Arrays]:
        """What these windows learn, in order."""
        keys = list(keys)
        fits = scheduling.in_order(
            scheduling.learn, ((self.job(key),) for key in keys), self.recipe, executor
        )
        for key, learned in zip(keys, fits, strict=True):
            for message in self.domain.warnings_for(
                Scores(*learned["scores"].tolist()), 0, self.domain.line(key)[1]
            ):
                warn(message)
            yield learned

    def prefit(self, keys: Iterable[int], executor: Any) -> None:
        if not self.known:
            keys = sorted(keys)
            self.known = dict(zip(keys, self.learn(keys, executor), strict=True))

    def answers(self, points: Tensor, errors: bool) -> Iterator[tuple[int, Answer]]:
        """Each query's place and answer. Different windows run side by side."""
        groups: dict[int, list[int]] = {}
        for i, point in enumerate(points):
            groups.setdefault(self.domain.key(point[0].item(), ()), []).append(i)
        recording = torch.is_grad_enabled()

        def answer(rows: list[int]) -> list[tuple[int, Answer]]:
            with torch.set_grad_enabled(recording):
                return [(i, self._at(points[i], points.shape[1] - 1, (), errors)) for i in rows]

        tasks = [(rows,) for rows in groups.values()]
        for group in (
            scheduling.in_order(answer, tasks, self.recipe)
            if len(tasks) > 1
            else map(answer, groups.values())
        ):
            for message in dict.fromkeys(message for _, one in group for message in one.warnings):
                warn(message)
            yield from group

    def mesh(self, index: int) -> Mesh | None:
        return scheduling.mesh_of(self.recipe, self.frames, index)

    def answer(self, point: np.ndarray, errors: bool = False) -> Answer:
        return next(self.answers(torch.from_numpy(np.array(point, float, ndmin=2)), errors))[1]

    def displacements(self, point: Tensor) -> list[tuple[float, float, Tensor]]:
        """Along the last parameter that varies."""
        axis = max(i for i, values in enumerate(self.grid.axes) if len(values) > 1)
        window = self.window(point, axis, (0,) * (len(self.grid.axes) - 1 - axis), errors=False)[0]
        return window.displacements(point[axis])

    def plain(self, point: np.ndarray) -> Tensor:
        """The multilinear blend."""
        recipe, mesh = self.recipe, self.mesh(self.domain.nearest(point)[0])
        weights = self.domain.linear_weights(point).items()
        return torch.stack(
            [w * recipe.carried(recipe.inward(self.frames[i]), self.mesh(i), mesh) for i, w in weights]
        ).sum(0)

    def _at(self, point: Tensor, axis: int, later: Place, errors: bool) -> Answer:
        """Interpolate along the parameters up to `axis`; the `later` ones stay at these grid places."""
        if axis < 0:
            frame = self.recipe.inward(self.frames[index := int(self.grid.index[later])])
            return Answer(frame, frame * 0 + 0.0 if errors else None, [], self.mesh(index))
        values, t = self.grid.axes[axis], point[axis]
        place = min(int(np.searchsorted(values, t.item())), len(values) - 1)
        exact = self._at(point, axis - 1, (place, *later), errors) if values[place] == t.item() else None
        if exact and (not t.requires_grad or len(values) == 1 or errors):
            return exact
        window, inherited, messages = self.window(point, axis, later, errors)
        if exact:  # the frame itself, plus a zero that has the interpolant's slope in `t`
            inward = t + NUDGE * float(
                values[place + 1 if place + 1 < len(values) else place - 1] - values[place]
            )
            zero = window.frame(inward) - window.frame(inward.detach().requires_grad_())
            return exact._replace(frame=exact.frame + zero.nan_to_num())
        frame, error = window.frame_and_error(t, inherited) if errors else (window.frame(t), None)
        messages += self.domain.warnings_for(window.scores, axis, self.domain.span(axis, t.item()))
        return Answer(frame, error, messages, window.mesh)

    def window(
        self, point: Tensor, axis: int, later: Place, errors: bool
    ) -> tuple[Window, Tensor | None, list[str]]:
        """The window along `axis`, the errors of its frames, and the warnings that came with them."""
        if axis == 0:
            return self._stored(point[0].item(), later), None, []
        span = self.domain.span(axis, point[axis].item())
        parts = [self._at(point, axis - 1, (place, *later), errors) for place in span.members]
        times = self.grid.axes[axis][span.members].tolist()
        frames, meshes = [part.frame for part in parts], [part.mesh for part in parts]
        second = bool(meshes[0]) and scheduling.is_nearer_the_next(times, span.left, point[axis].item())
        window = self.recipe.window(frames, meshes, times, span.left, second)
        inherited = [
            self.recipe.carried(part.error, part.mesh, window.mesh)
            for part in parts
            if part.error is not None
        ]
        return (
            window,
            torch.stack(inherited) if errors else None,
            [message for part in parts for message in part.warnings],
        )

    def _stored(self, t: float, later: Place) -> Window:
        """Each half of an interval has a window of its own, if its two frames have different meshes."""
        key, span = self.domain.key(t, later), self.domain.span(0, t)
        half = scheduling.is_nearer_the_next(self.grid.axes[0][span.members].tolist(), span.left, t)
        with self._lock():
            windows = self._ready.get(key, {})
        if half not in windows:
            job = self.job(key).read()
            window, changes = job.window(second := job.is_later(t)), job.is_later(job.times[job.left + 1])
            windows = windows | dict.fromkeys([half] if changes else [False, True], window)
            learned = {} if window.frames.steady else scheduling.stored(window, second)
            with self._lock():
                self._fits.update({key: (job.learned or {}) | learned} if learned else {})
                if not getattr(self.frames, "requires_grad", False):  # a graph serves one backward pass only
                    self._ready[key] = windows
        return windows[half]
