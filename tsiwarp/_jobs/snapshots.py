"""Turn results into what a writer stores: packed, and with the fields that accompany them."""

from collections.abc import Mapping

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._description.kinds import blended
from tsiwarp._errors import InputError
from tsiwarp._files.stacking import stack
from tsiwarp._files.targets import writer_for
from tsiwarp._formats.output import Neighbour, Output, Snapshot
from tsiwarp._model.engine import Engine
from tsiwarp._model.interpolator import Interpolator

ABSENT = np.zeros(0)
Results = Mapping[str, np.ndarray | None]  # by the fields' keys; None stands for the nearest frame itself


def _copied(stored: np.ndarray, own: Field, target: Field) -> np.ndarray:
    return stored if own.stores_like(target) else target.encode(own.decode(stored))


def _moved(engine: Engine, target: Field, point: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    own, nearest = engine.recipe.field, engine.domain.nearest(point)[0]
    if values is None:
        return _copied(engine.frames[nearest], own, target)
    coding = own.coding
    coded = (
        coding.undetect is not None
        or len(coding.missing) > own.dtype.startswith(("int", "uint"))
        or coding.valid != (None, None)
    )
    # A part of an amount may be less than any that a frame detects.
    like = coded and own.stores_like(target)
    return target.encode(values, engine.frames[nearest] if like else None, faint=own.over_periods)


def _accompanying(
    model: Interpolator, own: Field, output: Output, target: Field, point: np.ndarray
) -> np.ndarray:
    assert model.source
    frames, domain, t = model.source.frames(own), model.lead.domain, float(point[0])
    nearest, periods = frames[domain.nearest(point)[0]], model.source.periods(own)
    weights, split = domain.linear_weights(point), periods and own.name in output.spans
    if periods and split:
        order = model.source.times.argsort()
        weights = {
            int(order[k]): w for k, w in periods.even(output.spans[own.name][t], own.kind == "mean").items()
        }
    stored = [] if own.kind == "labels" else [frames[i] for i in weights]
    if split or any(not np.array_equal(frame, nearest) for frame in stored):
        values = [own.coding.decode(np.atleast_1d(frame), "float64", None) for frame in stored]
        return target.encode(blended(own, values, list(weights.values()))).reshape(nearest.shape)
    return _copied(np.atleast_1d(nearest), own, target).reshape(nearest.shape)


def _on_mesh(model: Interpolator, output: Output, point: np.ndarray, values: list[np.ndarray]) -> Snapshot:
    assert model.source
    nearest, weights = model.lead.domain.nearest(point)[0], model.lead.domain.linear_weights(point)
    if not (mesh := model.lead.mesh(nearest)):
        return Snapshot(values)
    fitting = [
        frame.shape == field.on(mesh).shape for field, frame in zip(output.fields, values, strict=True)
    ]
    if not writer_for(output.suffix).meshes:
        if not all(fitting):
            raise InputError(
                f"A field is absent at {model.lead.domain.label(point)}, so {output.suffix} cannot hold it. "
                "Choose with --field."
            )
        if (output.stack or output.suffix != ".npy") and any(
            field.on(mesh) != field for field in output.fields
        ):
            raise InputError(
                f"The mesh changes in size, so one {output.suffix} array cannot hold its frames. "
                "Write a .pvd."
            )
    names = {i: model.source.places[i][0].name for i in sorted(weights, key=lambda i: i != nearest)}
    neighbours = tuple(Neighbour(name, weights[i]) for i, name in names.items())
    return Snapshot(
        [frame if fits else ABSENT for frame, fits in zip(values, fitting, strict=True)], mesh, neighbours
    )


def snapshot(model: Interpolator, output: Output, point: np.ndarray, results: Results) -> Snapshot:
    assert model.source
    engines = {engine.recipe.field.key: engine for engine in model.engines if model.has(engine, point)}
    own = {field.key: field for field in model.source.outline.fields}

    def made(field: Field) -> np.ndarray:
        if not field.moves:
            return _accompanying(model, own[field.key], output, field, point)
        return (
            _moved(engines[field.key], field, point, results[field.key]) if field.key in engines else ABSENT
        )

    if len(model.engines) == len(output.description.moving):
        return _on_mesh(model, output, point, list(map(made, output.fields)))
    fields = [engine.recipe.field.as_floats() for engine in model.engines]
    whole = len(engines) == len(fields)
    return _on_mesh(
        model, output, point, [output.field.encode(stack(fields, map(made, fields))) if whole else ABSENT]
    )
