"""Several fields as the channels of one, for callers and targets that take a single field."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._errors import InputError, some
from tsiwarp._files.source import Reader, Source
from tsiwarp._formats.part import Part


def _load(part: Part, fields: tuple[Field, ...], keys: Sequence[str], index: int) -> list[np.ndarray]:
    reader, planes = Reader(fields), []
    for field in fields:
        values = field.decode(reader.read((part, index), field.key))
        planes.append(
            values[..., None] if field.channel_axis is None else np.moveaxis(values, field.channel_axis, -1)
        )
    return [np.concatenate(planes, -1)]


def as_one_field(source: Source, remedy: str = "") -> Source:
    """Its one moving field, or those that were named. Any other choice is the user's to make."""
    fields = source.outline.moving
    if len(fields) == 1 or len(source.request.fields) < 2 or any(field.member for field in fields):
        source.refuse_several(remedy)
        return source
    if len({field.spatial for field in fields}) > 1 or any(field.rule == "label" for field in fields):
        listed = some(
            f"{field.name} {'holds labels' if field.rule == 'label' else field.shape}" for field in fields
        )
        raise InputError(f"These fields cannot be the channels of one array: {listed}. Choose fewer{remedy}.")
    stacked = Field(
        (*fields[0].spatial, sum(field.channels for field in fields)),
        np.result_type(*(field.real for field in fields)).name,
        len(fields[0].spatial),
        certain=True,
        periodic=fields[0].periodic,
    )
    parts = {
        part: replace(part, fields=(stacked,), load=partial(_load, part, fields), template=None)
        for part in {part for part, _ in source.places}
    }
    return replace(source.keeping([stacked]), places=[(parts[part], index) for part, index in source.places])
