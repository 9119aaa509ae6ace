"""VTK image files, one for each time step. Frames are `(z, y, x)`, without axes of length 1."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._description.axes import named
from tsiwarp._description.description import Description, Template
from tsiwarp._description.field import Field, check_size
from tsiwarp._errors import InputError
from tsiwarp._formats.format import Format
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.part import Coordinate, Part, Request, choose_fields
from tsiwarp._formats.vtk.datasets import ON_POINTS, Annotations, annotations, to_numpy
from tsiwarp._formats.vtk.library import checked, new, time_steps
from tsiwarp._formats.vtk.writing import add_array, add_field_data, save

KINDS = {"CellData": True, "PointData": False}


@dataclass(frozen=True)
class Image(Template):
    format = "vti"
    extent: tuple[int, ...]
    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    direction: tuple[float, ...]
    arrays: dict[str, tuple[str, bool]]  # by the fields' keys: the array's name, and whether it is on cells
    notes: Annotations = field(default_factory=Annotations)

    def meaning(self) -> str:
        return "the origin and the spacing"

    def losses(self) -> list[str]:
        return self.notes.left_out

    def details(self) -> dict[str, Any]:
        return self.notes.details()

    def without(self, details: Collection[str]) -> "Image":
        return replace(self, notes=self.notes.without(details))


def _reader(path: Path) -> Any:
    reader = new("IOXML.vtkXMLImageDataReader")
    reader.SetFileName(str(path))
    with checked():
        reader.UpdateInformation()
    return reader


def _load(
    path: Path, image: Image, fields: dict[str, Field], keys: Sequence[str], _: int
) -> list[np.ndarray]:
    reader = _reader(path)
    reader.GetPointDataArraySelection().DisableAllArrays()
    reader.GetCellDataArraySelection().DisableAllArrays()
    for name, on_cells in map(image.arrays.__getitem__, keys):
        (reader.SetCellArrayStatus if on_cells else reader.SetPointArrayStatus)(name, 1)
    with checked():
        reader.Update()
    data = reader.GetOutput().GetPointData(), reader.GetOutput().GetCellData()
    return [
        to_numpy(data[image.arrays[key][1]].GetArray(image.arrays[key][0])).reshape(fields[key].shape)
        for key in keys
    ]


def _template(path: Path, image: Image) -> Image:
    reader = _reader(path)
    with checked():
        reader.Update()
    return replace(image, notes=annotations(reader.GetOutput()))


def _coordinates(image: Image) -> dict[str, Coordinate]:
    found = {"the direction": Coordinate(np.array(image.direction))}
    for k, axis in enumerate("xyz"):
        places = np.arange(image.extent[2 * k], image.extent[2 * k + 1] + 1)
        found[axis] = Coordinate(image.origin[k] + image.spacing[k] * places, (axis,))
    return found


class Vti(Format):
    options = ("--field",)
    template = Image
    floats = True

    def holds_several(self, suffix: str) -> bool:
        return True

    def open(self, path: Path, request: Request) -> list[Part]:
        reader = _reader(path)
        top = reader.GetXMLParser().GetRootElement().FindNestedElementWithName("ImageData")
        extent = tuple(map(int, top.GetAttribute("WholeExtent").split()))
        arrays, fields = {}, {}
        for kind, on_cells in KINDS.items():
            group = top.FindNestedElementWithName("Piece").FindNestedElementWithName(kind)
            sizes = [high - low + (not on_cells) for low, high in zip(extent[::2], extent[1::2], strict=True)]
            spatial = [size for size in sizes[::-1] if size > 1]
            for element in (
                map(group.GetNestedElement, range(group.GetNumberOfNestedElements())) if group else ()
            ):
                name, channels = (
                    element.GetAttribute("Name"),
                    int(element.GetAttribute("NumberOfComponents") or 1),
                )
                shape, axis = (*spatial, *[channels] * (channels > 1)), len(spatial) if channels > 1 else None
                name, stored = name + ON_POINTS * (name in arrays), name
                arrays[name] = stored, on_cells
                fields[name] = Field(
                    shape, element.GetAttribute("type").lower(), axis, certain=True, name=name
                )
                axes = [axis for axis, size in zip("zyx", sizes[::-1], strict=True) if size > 1]
                fields[name] = named(fields[name], axes + ["component"] * (channels > 1), "it is a VTK image")
                check_size(str(path), 1, fields[name])
        chosen = {name: fields[name] for name in choose_fields(path, list(fields), request)}
        defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
        origin, spacing, direction = (
            tuple(map(float, (top.GetAttribute(k) or v).split())) for k, v in defaults.items()
        )
        image = Image(extent, origin, spacing, direction, arrays)
        stated = time_steps(reader)
        return [
            Part(
                path,
                path.name,
                1,
                tuple(chosen.values()),
                partial(_load, path, image, chosen),
                np.array(stated[:1]) if stated else None,
                "the TimeValue in the files",
                native=".vti",
                template=partial(_template, path, image),
                coordinates=_coordinates(image),
                among_others=len(fields) > 1,
            )
        ]

    def stored(self, field: Field, description: Description) -> Field:
        return field.unpacked()

    def check(self, output: Output) -> None:
        if output.field.location != "pixels":
            raise InputError("These frames lie on a mesh, and .vti is for pixels. Write .vtu.")
        output.check_single()

    def write(self, path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
        (snapshot,) = snapshots
        extent = tuple(end for size in (*output.field.spatial[::-1], 1, 1)[:3] for end in (0, size - 1))
        like = output.template(Image) or Image(extent, (0, 0, 0), (1, 1, 1), (1, 0, 0, 0, 1, 0, 0, 0, 1), {})
        image = new("CommonDataModel.vtkImageData")
        image.SetExtent(like.extent)
        image.SetOrigin(like.origin)
        image.SetSpacing(like.spacing)
        image.SetDirectionMatrix(like.direction)
        for own, values in zip(output.fields, snapshot.values, strict=True):
            name, on_cells = like.arrays.get(own.key, (own.key or "frames", False))
            add_array(
                image.GetCellData() if on_cells else image.GetPointData(), own, values, name, like.notes
            )
        add_field_data(image, like.notes, output.times)
        save(image, path, ".vti")


FORMAT = Vti()
