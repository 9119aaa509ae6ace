"""Turn results into what a writer stores: packed, and with the fields that accompany them."""

from collections.abc import Mapping

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._files.stacking import stack
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._model.engine import Engine
from tsiwarp._model.interpolator import Interpolator

Results = Mapping[str, np.ndarray | None]  # by the fields' keys; None stands for the nearest frame itself


def _copied(stored: np.ndarray, own: Field, target: Field) -> np.ndarray:
    return stored if own.stores_like(target) else target.encode(own.decode(stored))


def _moved(engine: Engine, target: Field, point: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    own, nearest = engine.recipe.field, engine.domain.nearest(point)[0]
    if values is None:
        return _copied(engine.frames[nearest], own, target)
    coding = own.coding
    coded = coding.undetect is not None or len(coding.missing) > 1 or coding.valid != (None, None)
    return target.encode(values, engine.frames[nearest] if coded and own.stores_like(target) else None)


def _accompanying(model: Interpolator, own: Field, target: Field, point: np.ndarray) -> np.ndarray:
    assert model.source
    frames, domain = model.source.frames(own), model.lead.domain
    nearest = frames[domain.nearest(point)[0]]
    if own.rule == "linear":
        stored = [(weight, frames[i]) for i, weight in domain.linear_weights(point).items()]
        if any(not np.array_equal(frame, nearest) for _, frame in stored):
            blend = sum(weight * own.coding.decode(frame, "float64", None) for weight, frame in stored)
            return target.encode(np.atleast_1d(blend)).reshape(nearest.shape)
    return _copied(np.atleast_1d(nearest), own, target).reshape(nearest.shape)


def snapshot(model: Interpolator, output: Output, point: np.ndarray, results: Results) -> Snapshot:
    assert model.source
    engines = {engine.recipe.field.key: engine for engine in model.engines}
    if len(engines) > len(output.description.moving):
        fields = [engine.recipe.field for engine in model.engines]
        frames = [_moved(engines[f.key], f.as_floats(), point, results[f.key]) for f in fields]
        return Snapshot([output.field.encode(stack(fields, frames))])
    own = {field.key: field for field in model.source.outline.fields}
    return Snapshot(
        [
            _moved(engines[field.key], field, point, results[field.key])
            if field.moves
            else _accompanying(model, own[field.key], field, point)
            for field in output.fields
        ]
    )
