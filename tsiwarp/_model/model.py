"""The public model: the caller's layout and types around an `Engine`."""

import os
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core.modes import plain_torch
from tsiwarp._errors import InputError
from tsiwarp._model import storage
from tsiwarp._model.engine import Engine


class Displacement(NamedTuple):
    """How one snapshot takes part in a frame: `warp(snapshot, field)` has the Lagrange `weight`."""

    time: float
    weight: float
    field: Any


class Model:
    """Reconstructs frames at any time in its range. Only `fit` and `load` make one."""

    def __init__(self, engine: Engine, extrapolate: bool) -> None:
        self._engine, self._extrapolate = engine, extrapolate

    def __repr__(self) -> str:
        engine = self._engine
        frames = f"{engine.grid.index.size} frames of shape {engine.recipe.layout.shape}"
        return f"<tsiwarp.Model: {frames}, {engine.domain.ranges()}>"

    @property
    def times(self) -> np.ndarray:
        """The frames' times, ascending; `(N, d)` for a grid of parameters."""
        grid = self._engine.grid
        return grid.axes[0].copy() if len(grid.axes) == 1 else grid.parameters()[grid.index.ravel()]

    def __call__(self, t: Any, *, extrapolate: bool | None = None) -> Any:
        """The frame at time `t`, laid out like an input frame, or a stack for a list of times."""
        return self._query(t, extrapolate, errors=False)

    def error(self, t: Any, *, extrapolate: bool | None = None) -> Any:
        """An estimate of the absolute error of `model(t)` at each pixel, in the data's units."""
        with torch.no_grad():
            return self._query(t, extrapolate, errors=True)

    @plain_torch()
    def displacement(self, t: Any, *, extrapolate: bool | None = None) -> list[Displacement]:
        """Each snapshot's time, weight and `(D, *spatial)` field in pixels, for one query.

        On a grid of parameters these are the moves along the last parameter.
        """
        points, axes = self._points(t, extrapolate)[0], self._engine.grid.axes
        if len(points) != 1:
            raise InputError("displacement takes one time. Call it once for each.")
        axis = max(i for i, values in enumerate(axes) if len(values) > 1)
        window = self._engine.window(points[0], axis, (0,) * (len(axes) - 1 - axis), errors=False)[0]
        moves = window.displacements(points[0, axis])
        return [Displacement(time, weight, self._out(field, t)) for time, weight, field in moves]

    @plain_torch()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Fit every window, and write them with the frames to one safetensors file, atomically."""
        storage.write(path, self._engine, self._extrapolate)

    def _points(self, t: Any, extrapolate: bool | None = None) -> tuple[Tensor, bool]:
        return self._engine.domain.points(t, self._extrapolate if extrapolate is None else extrapolate)

    def _out(self, values: Tensor, t: Any) -> Any:
        if isinstance(frames := self._engine.frames, Tensor):
            return values.to(frames.device)
        return values if isinstance(t, Tensor) or values.requires_grad else values.cpu().numpy()

    @plain_torch()
    def _query(self, t: Any, extrapolate: bool | None, errors: bool) -> Any:
        (points, single), recipe = self._points(t, extrapolate), self._engine.recipe
        dtype = getattr(torch, recipe.layout.real)
        stack = torch.empty(len(points), *recipe.layout.shape, dtype=dtype, device=recipe.device)
        for row, (frame, error, _) in self._engine.answers(points, errors):
            stack[row] = recipe.outward(frame if error is None else error)
        return self._out(stack[0] if single else stack, t)
