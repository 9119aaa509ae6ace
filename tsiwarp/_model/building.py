"""Check the frames against the options of `fit`, and make an engine for each field."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from tsiwarp._core.boundary import Boundary, parse_boundary
from tsiwarp._description.field import Field, check_size
from tsiwarp._description.mesh import Mesh
from tsiwarp._description.recognition import warn_of_undeclared_code
from tsiwarp._errors import InputError
from tsiwarp._files.source import Source
from tsiwarp._methods.paper.polynomial import Degree
from tsiwarp._model import inputs
from tsiwarp._model.engine import Engine
from tsiwarp._model.grid.domain import Grid
from tsiwarp._model.grid.engine import GridEngine
from tsiwarp._model.interpolator import Interpolator
from tsiwarp._model.recipe import Recipe, check_for_mesh, choose_method
from tsiwarp._times.calendar import Clock

COPY_UP_TO = 2**28  # bytes
PEEK_UP_TO = 2**24  # values in a frame


@dataclass(frozen=True)
class Options:
    """As `fit` takes them."""

    method: str = "local"
    preset: str = "default"
    boundary: Boundary | None = None
    mask: Any = None
    extrapolate: bool = False
    device: Any = None
    snapshots: Any = None
    degree: Degree | None = None
    optimiser: str | None = None
    mesh: Any = None
    conserve: bool = False


def _recipe(field: Field, samples: inputs.Samples, options: Options, mesh: Mesh | None = None) -> Recipe:
    dims = len(field.spatial)
    if field.location != "pixels" and options.boundary not in (None, "open"):
        raise InputError("A mesh brings its own boundaries. Leave boundary (--boundary) out.")
    usual = ["periodic" if axis in field.periodic else "open" for axis in range(dims)]
    recipe = Recipe(
        choose_method(
            options.method,
            options.preset,
            samples,
            dims,
            options.snapshots,
            options.degree,
            options.optimiser,
        ),
        field,
        parse_boundary(usual if options.boundary is None else options.boundary, dims),
        inputs.as_mask(options.mask, field),
        inputs.as_device(options.device or "cpu"),
        mesh,
        bool(options.conserve),
    )
    if field.location != "pixels":
        check_for_mesh(recipe.method, recipe.device)
    return recipe


def new_engine(frames: Any, samples: inputs.Samples, recipe: Recipe, clock: Clock) -> Engine:
    if grid := Grid.of(samples):
        return GridEngine(frames, grid, recipe, clock)
    from tsiwarp._model.scattered.engine import ScatteredEngine  # SciPy's optimisers are slow to import

    return ScatteredEngine(frames, samples, recipe, clock)


def _check(field: Field, count: int) -> None:
    if count < 2:
        raise InputError(
            f"Interpolation needs at least two frames, but there {'is only one' if count else 'are none'}. "
            "Add frames."
        )
    field.check_axes()
    check_size("frames", count, field)


def from_array(
    frames: Any, times: Any, channel_axis: int | None, options: Options, like: Field | None = None
) -> Interpolator:
    """`like` has what the caller knows of the field beyond its shape and type."""
    frames = inputs.as_frames(frames)
    field, count = inputs.field_of(frames, channel_axis), frames.shape[0] if len(frames.shape) else 0
    field = (
        replace(like, shape=field.shape, dtype=field.dtype, channel_axis=field.channel_axis)
        if like
        else field
    )
    mesh = None if options.mesh is None else inputs.as_mesh(options.mesh)
    field = field if mesh is None else inputs.located(field, mesh)
    _check(field, count)
    samples = inputs.Samples.of(inputs.numbers(np.arange(count) if times is None else times, "times"), count)
    if isinstance(frames, Tensor):
        options = replace(options, device=options.device or frames.device)
    recipe = _recipe(field, samples, options, mesh)
    # The fit is lazy and callers reuse their buffers, so the model takes a copy if it can afford one.
    if (isinstance(frames, Tensor) or type(frames) is np.ndarray) and frames.nbytes <= COPY_UP_TO:
        frames = frames.clone() if isinstance(frames, Tensor) else frames.copy()
    if isinstance(frames, np.ndarray):
        _peek(field, frames)
    return Interpolator([new_engine(frames, samples, recipe, Clock())], None, bool(options.extrapolate))


def _peek(field: Field, frames: Any) -> None:
    if field.rule == "amount" and field.dtype not in ("uint8", "bool") and np.prod(field.shape) <= PEEK_UP_TO:
        warn_of_undeclared_code(field, field.decode(frames[0]))


def _for_field(options: Options, field: Field, several: bool) -> Options:
    """Among fields of different shapes, a boundary and a mask are those of the last axes."""
    if not several:
        return options
    boundary, mask, dims = options.boundary, options.mask, len(field.spatial)
    if boundary is not None and not isinstance(boundary, str):
        boundary = [*["open"] * dims, *boundary][-dims:]
    if mask is not None:
        fitting = np.shape(mask) == field.spatial[-np.ndim(mask) :]
        mask = np.broadcast_to(mask, field.spatial) if fitting else None
    return replace(options, boundary=boundary, mask=mask)


def from_source(source: Source, options: Options, peek: bool = True) -> Interpolator:
    """With `peek`, the first frame is read and searched for undeclared codes."""
    fields, engines = source.outline.moving, []
    if options.mesh is not None:
        raise InputError("mesh= goes with an array of values. Files bring their own, so leave it out.")
    for field in fields:
        _check(field, len(source))
    for field in fields:
        having = source.having(field)
        samples = inputs.Samples.of(source.times[having], len(having), source.names)
        recipe = _recipe(
            field, samples, _for_field(options, field, len({field.spatial for field in fields}) > 1)
        )
        engines.append(new_engine(source.frames(field).take(having), samples, recipe, source.outline.clock))
        if peek:
            _peek(field, engines[-1].frames)
    if options.mask is not None and all(engine.recipe.mask is None for engine in engines):
        inputs.as_mask(options.mask, fields[0])  # it fits none of them, and this says so
    return Interpolator(engines, source, bool(options.extrapolate))
