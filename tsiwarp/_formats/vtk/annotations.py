"""The names that a dataset's arrays have as fields, and what else is known of them."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tsiwarp._description.description import Template
from tsiwarp._description.field import FIELD_DATA, Field
from tsiwarp._formats.vtk.datasets import to_numpy

TIME_VALUE = "TimeValue"
TIME_ARRAYS = (TIME_VALUE, "TIME", "Time", "time")
# After an array's name, in this order:
ON_POINTS = " (points)"  # if a cell array has the same
IN_BLOCKS = " ({}D blocks{})"  # that lie beside the main body
OF_BLOCK = " (block {})"  # of field data, whose names end in `FIELD_DATA`
_ENDINGS = re.compile(r"( \(points\))?( \(\dD blocks(, set \d+)?\))?$|( \(block \d+\))?( \(field data\))?$")


@dataclass(frozen=True)
class Annotations(Template):
    format = "vtk"
    roles: dict[str, int] = field(
        default_factory=dict
    )  # VTK's attribute type of some fields, such as vectors
    components: dict[str, list[str]] = field(default_factory=dict)  # their names, where they have any
    field_data: dict[str, np.ndarray] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    vectors: dict[str, list[str]] = field(default_factory=dict)  # that VTK makes of some fields
    blocks: list[str] = field(default_factory=list)  # their names, if the snapshots are VTK's own multiblocks
    parts: list[dict[str, str]] = field(default_factory=list)  # their attributes, if a .pvd lists the blocks

    def losses(self) -> list[str]:
        return self.left_out

    def details(self) -> dict[str, Any]:
        own = self.field_data.items()
        return {name + FIELD_DATA: values for name, values in own if array_name(name) != TIME_VALUE}

    def without(self, details: Collection[str]) -> "Annotations":
        own = self.field_data.items()
        return replace(self, field_data={name: x for name, x in own if name + FIELD_DATA not in details})

    def note(self, name: str, array: "Array") -> None:
        if array.role >= 0:
            self.roles.setdefault(name, array.role)
        if array.components:
            self.components.setdefault(name, array.components)


class Array(NamedTuple):
    location: str  # "cells" or "points", or "pixels" for field data, which lies nowhere on a mesh
    values: np.ndarray
    role: int = -1
    components: list[str] = []  # noqa: RUF012 (it is never changed)
    body: int = 0


def array_name(name: str) -> str:
    """Of a field, in VTK."""
    return _ENDINGS.sub("", name, 1) or "frames"


def as_field(name: str, location: str, shape: tuple[int, ...], dtype: np.dtype, body: int = 0) -> Field:
    """Text and field data only accompany the others."""
    moves, stored = location != "pixels" and dtype.kind != "U", dtype.str if dtype.kind == "U" else dtype.name
    own = Field(shape, stored, 1 if len(shape) > 1 else None, certain=True, name=name, moves=moves, body=body)
    own = replace(own, alias=array_name(name) * bool(body), location=location)  # type: ignore[arg-type]
    return replace(own, kind="labels", ground="it is text") if dtype.kind == "U" else own


def _arrays(holder: Any, kind: str, notes: Annotations) -> Iterator[tuple[str, Array]]:
    group = getattr(holder, f"Get{kind}Data")()
    for i in range(group.GetNumberOfArrays()):
        name, array = group.GetArrayName(i) or f"array {i}", group.GetAbstractArray(i)
        if not array.IsA("vtkDataArray") and not array.IsA("vtkStringArray"):
            notes.left_out.append(f"{name}, which holds neither numbers nor text")
            continue
        values = to_numpy(array)
        own: Any = getattr(holder, f"{kind.lower()}_data", ())
        if values.dtype == np.uint8 and name in own:  # PyVista knows which are booleans
            values = values.astype(np.asarray(own[name]).dtype)
        titles = [array.GetComponentName(c) or "" for c in range(array.GetNumberOfComponents())]
        location = {"Cell": "cells", "Point": "points", "Field": "pixels"}[kind]
        role = -1 if kind == "Field" else group.IsArrayAnAttribute(i)
        yield name, Array(location, values, role, titles if array.HasAComponentName() else [])


def arrays_of(dataset: Any, notes: Annotations) -> dict[str, Array]:
    """On its cells and its points."""
    found = dict(_arrays(dataset, "Cell", notes))
    return found | {name + ON_POINTS * (name in found): own for name, own in _arrays(dataset, "Point", notes)}


def note_field_data(holder: Any, notes: Annotations, ending: str = "") -> None:
    for name, array in _arrays(holder, "Field", notes):
        notes.field_data.setdefault(name + ending, array.values)
        notes.note(name + ending + FIELD_DATA, array)


def accompanying(notes: Annotations) -> dict[str, Array]:
    """The field data, as fields."""
    return {name: Array("pixels", values) for name, values in notes.details().items() if values.size}


def stated_time(notes: Annotations) -> float | None:
    own = notes.field_data.items()
    stamps = {array_name(name): x for name, x in reversed(own) if x.size == 1 and x.dtype.kind in "uif"}
    return next((float(stamps[name].flat[0]) for name in TIME_ARRAYS if name in stamps), None)
