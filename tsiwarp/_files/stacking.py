"""Several fields as the channels of one, for callers and targets that take a single field."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._errors import InputError, some, warn
from tsiwarp._files.source import Reader, Source
from tsiwarp._formats.part import Part


def stacked_field(source: Source, remedy: str = "") -> Field:
    """Its one moving field, or one with those that were named as channels. Any other choice is the user's."""
    fields = source.outline.moving
    if len(fields) == 1 or len(source.request.fields) < 2 or any(field.member for field in fields):
        source.refuse_several(remedy)
        return fields[0]
    if len({(field.spatial, field.location) for field in fields}) > 1:
        listed = some(f"{field.name} {field.shape}" for field in fields)
        raise InputError(f"These fields cannot be the channels of one array: {listed}. Choose fewer{remedy}.")
    shape = (*fields[0].spatial, sum(field.channels for field in fields))
    dtype = np.result_type(*(field.real for field in fields)).name
    first = fields[0]
    alike = {"periodic": first.periodic, "layers": first.layers, "location": first.location, "dry": first.dry}
    alike["body"] = first.body
    return replace(Field(shape, dtype, len(shape) - 1, certain=True), **alike)  # type: ignore[arg-type]


def stack(fields: Sequence[Field], frames: Iterable[np.ndarray]) -> np.ndarray:
    """Decoded frames as the channels of one."""
    planes = [
        values[..., None] if field.channel_axis is None else np.moveaxis(values, field.channel_axis, -1)
        for field, values in zip(fields, frames, strict=True)
    ]
    return np.concatenate(planes, -1)


def _load(part: Part, fields: tuple[Field, ...], keys: Sequence[str], index: int) -> list[np.ndarray]:
    reader = Reader(fields)
    return [stack(fields, (field.decode(reader.read((part, index), field.key)) for field in fields))]


def as_one_field(source: Source) -> Source:
    """As channels, the fields share one motion and are all blended."""
    fields, stacked = source.outline.moving, stacked_field(source)
    if len(fields) == 1:
        return source
    if odd := next((field for field in fields if field.kind in ("labels", "direction")), None):
        what = "labels" if odd.kind == "labels" else "directions"
        raise InputError(
            f"{odd.name} holds {what}, which cannot be a channel beside other fields. Read it alone."
        )
    if odd := next((field for field in fields if field.over_periods), None):
        warn(f"As a channel, {odd.name} is treated as a rate, and is not split. Read it alone.")
    source = source.take(sorted(set.intersection(*(set(source.having(field)) for field in fields))))
    parts = {
        part: replace(part, fields=(stacked,), load=partial(_load, part, fields), template=None)
        for part in {part for part, _ in source.places}
    }
    return replace(source.keeping([stacked]), places=[(parts[part], index) for part, index in source.places])
