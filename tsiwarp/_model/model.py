"""The public model: the caller's layout and types around an `Interpolator`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.modes import plain_torch
from tsiwarp._errors import InputError
from tsiwarp._model.datasets import dataset_at
from tsiwarp._model.engine import Engine
from tsiwarp._model.interpolator import Interpolator
from tsiwarp._model.saved import saving


class Displacement(NamedTuple):
    """How one snapshot takes part in a frame: `warp(snapshot, field)` has the Lagrange `weight`."""

    time: Any
    weight: float
    field: Any


class Model:
    """Reconstructs frames at any time in its range. Only `fit` and `load` make one."""

    def __init__(self, interpolator: Interpolator) -> None:
        self._interpolator, self._lead = interpolator, interpolator.lead

    def __repr__(self) -> str:
        frames = f"{len(self._lead.domain)} frames of shape {self._lead.recipe.field.shape}"
        return f"<tsiwarp.Model: {frames}, {self._lead.domain.ranges()}>"

    @property
    def times(self) -> np.ndarray:
        """The frames' times, ascending; for several parameters, `(N, d)` in lexical order."""
        points = self._lead.domain.parameters
        return np.sort(points[:, 0]) if points.shape[1] == 1 else points[np.lexsort(points.T[::-1])]

    def __call__(self, t: Any, *, extrapolate: bool | None = None) -> Any:
        """The frame at time `t`, laid out like an input frame, or a stack for a list of times.

        Where cells or particles change, each frame has those of the nearer snapshot. Frames of different
        sizes come as a list. A model of PyVista datasets gives a dataset, or a list of them.
        """
        return self._query(t, extrapolate, errors=False)

    def error(self, t: Any, *, extrapolate: bool | None = None) -> Any:
        """An estimate of the absolute error of `model(t)` at each pixel, in the data's units."""
        with torch.no_grad():
            return self._query(t, extrapolate, errors=True)

    @plain_torch()
    def displacement(self, t: Any, *, extrapolate: bool | None = None) -> list[Displacement]:
        """Each snapshot's time, weight and `(D, *spatial)` field in pixels, for one query.

        On a mesh, a field is `(D, P)` in the mesh's coordinates.

        On a grid of parameters these are the moves along the last parameter. Among scattered
        samples, each `time` is a sample's row of parameters.
        """
        points = self._interpolator.points(t, extrapolate)[0]
        if len(points) != 1:
            raise InputError("displacement takes one time. Call it once for each.")

        def moves(engine: Engine) -> list[Displacement]:
            found = engine.displacements(points[0])
            whole = engine.recipe.planes.moves
            return [Displacement(time, weight, self._out(whole(field), t)) for time, weight, field in found]

        return self._by_field(moves)

    @plain_torch()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Fit every window, and write them with the frames to one safetensors file, atomically."""
        saving.save(Path(path), self._interpolator)

    def _by_field(self, query: Callable[[Engine], Any]) -> Any:
        engines = self._interpolator.engines
        return (
            {engine.recipe.field.key: query(engine) for engine in engines}
            if engines[1:]
            else query(self._lead)
        )

    def _out(self, values: Tensor, t: Any) -> Any:
        if isinstance(frames := self._lead.frames, Tensor):
            return values.to(frames.device)
        return values if isinstance(t, Tensor) or values.requires_grad else values.cpu().numpy()

    @plain_torch()
    def _query(self, t: Any, extrapolate: bool | None, errors: bool) -> Any:
        points, single = self._interpolator.points(t, extrapolate)
        if self._interpolator.datasets:
            made = [dataset_at(self._interpolator, point, errors) for point in points.detach().numpy()]
            return made[0] if single else made

        def stacked(engine: Engine) -> Any:
            field, device = engine.recipe.field, engine.recipe.device
            rows = [
                row
                for row, point in enumerate(points.detach().numpy())
                if self._interpolator.has(engine, point)
            ]
            like = torch.empty(0, dtype=getattr(torch, field.real), device=device)
            stack = ops.empty(like, len(points), *field.shape)
            others: dict[int, Tensor] = {}  # on meshes of other sizes
            if len(rows) < len(points):
                stack.fill_(torch.nan)
            for i, answer in engine.asked(points[rows, 0].detach().numpy()).answers(points[rows], errors):
                values = engine.recipe.outward(answer.frame if answer.error is None else answer.error)
                (stack if values.shape == field.shape else others)[rows[i]] = values
            if others:
                frames = [others.get(row, frame) for row, frame in enumerate(stack)]
                if len({frame.shape for frame in frames}) > 1:
                    return [self._out(frame, t) for frame in frames]
                stack = torch.stack(frames)
            return self._out(stack[0] if single else stack, t)

        return self._by_field(stacked)


def interpolator_of(model: Model) -> Interpolator:
    return model._interpolator
