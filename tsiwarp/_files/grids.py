"""Join files only if they lie on one grid. Axes that run the other way are put right."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tsiwarp._description.description import Template
from tsiwarp._description.field import Field
from tsiwarp._errors import InputError, some, warn
from tsiwarp._formats.part import Coordinate, Part

SLACK = 0.01  # of a step, by which coordinates may differ


def _agree(own: np.ndarray, other: np.ndarray) -> bool:
    if own.shape != other.shape or own.dtype.kind not in "uif" or other.dtype.kind not in "uif":
        return np.array_equal(own, other)
    steps = np.abs(np.diff(other.astype(float))) if other.ndim == 1 else np.zeros(0)
    step = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0
    return bool(np.allclose(own, other, 0 if step else 1e-6, SLACK * step, equal_nan=True))


def _flipped(coordinate: Coordinate, axes: set[str]) -> np.ndarray:
    return np.flip(coordinate.values, tuple(k for k, axis in enumerate(coordinate.axes) if axis in axes))


def _axis_names(field: Field) -> list[str]:
    return [axis.name for axis in field.axes if axis.role != "members"]


def _reversed_axes(part: Part, first: Part) -> set[str]:
    for field in part.fields:
        mine, theirs = _axis_names(field), _axis_names(first.by_key.get(field.key, field))
        if mine != theirs and sorted(mine) == sorted(theirs):
            raise InputError(
                f"{field.name} has the axes {some(mine)} in {part.name}, but {some(theirs)} in {first.name}. "
                "Transpose one of them."
            )
    axes, shared = set[str](), [name for name in part.coordinates if name in first.coordinates]
    for name in sorted(shared, key=lambda name: len(part.coordinates[name].axes)):
        own, wanted = part.coordinates[name], first.coordinates[name].values
        choices = [set(), *({axis} for axis in own.axes if axis not in axes), set(own.axes)]
        more = next((more for more in choices if _agree(_flipped(own, axes | more), wanted)), None)
        if more is None:
            raise InputError(
                f"The coordinates in {first.name} and {part.name} differ in {name}, so they are not one "
                "grid. Resample them, or choose the files of one grid with a glob."
            )
        axes |= more
    return axes


def _load(part: Part, axes: set[str], keys: Sequence[str], index: int) -> list[np.ndarray]:
    fields, counts = [part.by_key[key] for key in keys], dict[str, int]()
    for axis, place in (entry for own in part.fields for entry in own.member):
        counts[axis] = max(counts.get(axis, 0), place)
    mirrored = [
        tuple((axis, counts[axis] - at if axis in axes else at) for axis, at in f.member) for f in fields
    ]
    frames = part.load([replace(f, member=own).key for f, own in zip(fields, mirrored, strict=True)], index)
    return [
        np.flip(frame, tuple(k for k, axis in enumerate(_axis_names(own)) if axis in axes))
        for own, frame in zip(fields, frames, strict=True)
    ]


def _template(part: Part, axes: set[str], first: Part) -> Template:
    assert part.template and first.template
    return part.template().flipped(axes, first.template())


def on_one_grid(parts: list[Part]) -> list[Part]:
    """That of the first part."""
    found, first, turned = [], parts[0], dict[str, list[str]]()
    for part in parts:
        axes = _reversed_axes(part, first) if part is not first else set()
        for axis in axes:
            turned.setdefault(axis, []).append(part.name)
        template = partial(_template, part, axes, first) if part.template and first.template else None
        found.append(replace(part, load=partial(_load, part, axes), template=template) if axes else part)
    for axis, names in sorted(turned.items()):
        warn(f"The axis {axis} runs the other way in {some(names)}, and is flipped to match {first.name}.")
    return found
