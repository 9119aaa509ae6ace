"""Between VTK's datasets and a `Mesh` with its arrays."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tsiwarp._description.description import Template
from tsiwarp._description.field import Field
from tsiwarp._description.mesh import Kind, Mesh
from tsiwarp._errors import require
from tsiwarp._formats.vtk.library import new

ON_POINTS = " (points)"  # after the name of a point array, if a cell array has the same
TIME_ARRAYS = ("TimeValue", "TIME", "Time", "time")
KINDS: dict[str, Kind] = {
    "vtkPolyData": "polygons",
    "vtkStructuredGrid": "curvilinear",
    "vtkRectilinearGrid": "rectilinear",
    "vtkImageData": "rectilinear",
}
SUFFIXES = {"polygons": ".vtp", "curvilinear": ".vts", "rectilinear": ".vtr"}
POLYGON_LISTS = {
    "SetVerts": (1, 2),
    "SetLines": (3, 4),
    "SetPolys": (5, 7, 8, 9),
    "SetStrips": (6,),
}  # by cell type


@dataclass(frozen=True)
class Annotations(Template):
    format = "vtk"
    roles: dict[str, int] = field(
        default_factory=dict
    )  # VTK's attribute type of some fields, such as its vectors
    components: dict[str, list[str]] = field(default_factory=dict)  # their names, where they have any
    field_data: dict[str, np.ndarray] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)

    def losses(self) -> list[str]:
        return self.left_out

    def details(self) -> dict[str, Any]:
        return {name: values for name, values in self.field_data.items() if name not in TIME_ARRAYS}

    def without(self, details: Collection[str]) -> "Annotations":
        return replace(
            self, field_data={name: x for name, x in self.field_data.items() if name not in details}
        )


class Contents(NamedTuple):
    mesh: Mesh
    arrays: dict[str, tuple[str, np.ndarray]]  # each field's location and values
    time: float | None
    annotations: Annotations

    def fields(self) -> tuple[Field, ...]:
        return tuple(
            mesh_field(name, place, values.shape, values.dtype.name)
            for name, (place, values) in self.arrays.items()
        )


def mesh_field(name: str, location: str, shape: tuple[int, ...], dtype: str) -> Field:
    place = "cells" if location == "cells" else "points"
    return Field(shape, dtype, 1 if len(shape) > 1 else None, certain=True, name=name, location=place)  # type: ignore[arg-type]


def _support() -> Any:
    return require("vtkmodules.util.numpy_support", "vtk")


def to_numpy(array: Any) -> np.ndarray:
    return np.array(_support().vtk_to_numpy(array))


def to_vtk(values: np.ndarray, name: str = "") -> Any:
    values = np.ascontiguousarray(values, {"bool": "uint8", "float16": "float32"}.get(values.dtype.name))
    array = _support().numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def _lists(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    lists = (to_numpy(cells.GetOffsetsArray()), to_numpy(cells.GetConnectivityArray()))
    narrow = np.int32 if len(lists[1]) < 2**31 else np.int64
    return lists[0].astype(narrow), lists[1].astype(narrow)


def _cell_array(offsets: np.ndarray, members: np.ndarray) -> Any:
    cells = new("CommonDataModel.vtkCellArray")
    cells.SetData(
        *(_support().numpy_to_vtkIdTypeArray(part.astype(np.int64), deep=True) for part in (offsets, members))
    )
    return cells


def _appended(datasets: Sequence[Any]) -> Any:
    """One unstructured grid, with all cells and points in their order."""
    if len(datasets) == 1 and datasets[0].IsA("vtkUnstructuredGrid"):
        return datasets[0]
    joiner = new("FiltersCore.vtkAppendFilter")
    for dataset in datasets:
        joiner.AddInputData(dataset)
    joiner.Update()
    return joiner.GetOutput()


def _mesh(dataset: Any) -> Mesh:
    if not dataset.GetNumberOfPoints():
        raise ValueError("it has no mesh")
    kind: Kind = next((kind for name, kind in KINDS.items() if dataset.IsA(name)), "unstructured")
    if not dataset.GetNumberOfCells():
        return Mesh(to_numpy(dataset.GetPoints().GetData()))
    grid, pyvista = _appended([dataset]), require("pyvista", "vtk")
    points = (
        to_numpy(grid.GetPoints().GetData())
        if kind == "unstructured"
        else np.array(pyvista.wrap(dataset).points)
    )
    mesh = Mesh(points, kind, *_lists(grid.GetCells()), np.array(pyvista.wrap(grid).celltypes, np.uint8))
    if kind in ("curvilinear", "rectilinear"):
        return replace(mesh, dimensions=np.array(pyvista.wrap(dataset).dimensions))
    if (faces := grid.GetPolyhedronFaces()) is None or not faces.GetNumberOfCells():
        return mesh
    (face_offsets, face_points), (cell_face_offsets, cell_faces) = (
        _lists(faces),
        _lists(grid.GetPolyhedronFaceLocations()),
    )
    return replace(
        mesh,
        face_offsets=face_offsets,
        face_points=face_points,
        cell_face_offsets=cell_face_offsets,
        cell_faces=cell_faces,
    )


def leaves(data: Any) -> Iterator[Any]:
    if isinstance(data, list):
        for block in data:
            yield from leaves(block)
    elif data is not None and data.IsA("vtkCompositeDataSet"):
        blocks = data.NewIterator()
        blocks.InitTraversal()
        while not blocks.IsDoneWithTraversal():
            yield from leaves(blocks.GetCurrentDataObject())
            blocks.GoToNextItem()
    elif data is not None and data.GetNumberOfElements(0):
        yield data


def _array_names(dataset: Any) -> set[str]:
    groups = dataset.GetCellData(), dataset.GetPointData()
    return {group.GetArrayName(i) for group in groups for i in range(group.GetNumberOfArrays())}


def _joined(data: Any, left_out: list[str]) -> tuple[Any, bool]:
    """One dataset, and whether it is made of pieces. Blocks on one and the same mesh pool their arrays."""
    blocks = list(leaves(data))
    blocks = [block for block in blocks if _array_names(block)] or blocks
    if len(blocks) < 2:
        return blocks[0] if blocks else new("CommonDataModel.vtkPolyData"), False
    dimensions = [block.GetCell(0).GetCellDimension() if block.GetNumberOfCells() else 0 for block in blocks]
    if lower := sum(dimension < max(dimensions) for dimension in dimensions):
        left_out.append(f"{lower} blocks of a lower dimension, such as boundary patches")
    distinct: dict[str, Any] = {}
    for block in (
        block for block, dimension in zip(blocks, dimensions, strict=True) if dimension == max(dimensions)
    ):
        if (digest := _mesh(block).digest) not in distinct:
            distinct[digest] = block.NewInstance()
            distinct[digest].CopyStructure(block)
        for getter in ("GetCellData", "GetPointData", "GetFieldData"):
            given = getattr(block, getter)()
            for i in range(given.GetNumberOfArrays()):
                getattr(distinct[digest], getter)().AddArray(given.GetAbstractArray(i))
    pieces = list(distinct.values())
    whole = _appended(pieces) if pieces[1:] else pieces[0]
    lost = set().union(*map(_array_names, pieces)) - _array_names(whole)
    left_out += [f"{name}, which some blocks lack" for name in sorted(lost)]
    return whole, bool(pieces[1:])


def _numeric_arrays(dataset: Any, notes: Annotations) -> dict[str, tuple[str, Any]]:
    """Each one's location and VTK array. What else is known of them goes into the notes."""
    arrays: dict[str, tuple[str, Any]] = {}
    for location, group in (("cells", dataset.GetCellData()), ("points", dataset.GetPointData())):
        for i in range(group.GetNumberOfArrays()):
            name, array = group.GetArrayName(i) or f"array {i}", group.GetArray(i)
            if array is None or array.IsA("vtkBitArray"):
                notes.left_out.append(f"{name}, which holds no numbers")
                continue
            name += ON_POINTS * (name in arrays)
            arrays[name] = location, array
            notes.roles.update(
                {name: group.IsArrayAnAttribute(i)} if group.IsArrayAnAttribute(i) >= 0 else {}
            )
            if array.HasAComponentName():
                notes.components[name] = [
                    array.GetComponentName(c) or "" for c in range(array.GetNumberOfComponents())
                ]
    return arrays


def _note_field_data(holder: Any, notes: Annotations) -> None:
    extra = holder.GetFieldData()
    numeric = filter(None, map(extra.GetArray, range(extra.GetNumberOfArrays())))
    notes.field_data.update(
        {array.GetName(): to_numpy(array) for array in numeric if not array.IsA("vtkBitArray")}
    )


def _other_field_data(dataset: Any, notes: Annotations) -> list[str]:
    names = map(dataset.GetFieldData().GetArrayName, range(dataset.GetFieldData().GetNumberOfArrays()))
    return [f"{name}, which holds no numbers" for name in names if name not in notes.field_data]


def annotations(image: Any) -> Annotations:
    _numeric_arrays(image, notes := Annotations())
    _note_field_data(image, notes)
    notes.left_out.extend(_other_field_data(image, notes))
    return notes


def contents(data: Any, partitioned: bool = False) -> Contents:
    """Of a dataset, or of several in blocks or a list."""
    notes = Annotations()
    dataset, pieces = _joined(data, notes.left_out)
    mesh = replace(_mesh(dataset), partitioned=partitioned or pieces)
    mesh.check()
    arrays = {
        name: (place, to_numpy(array)) for name, (place, array) in _numeric_arrays(dataset, notes).items()
    }
    for holder in (dataset, *([] if isinstance(data, list) else [data])):
        _note_field_data(holder, notes)
    notes.left_out.extend(_other_field_data(dataset, notes))
    times = [
        float(notes.field_data[name].flat[0])
        for name in TIME_ARRAYS
        if np.size(notes.field_data.get(name, ())) == 1
    ]
    return Contents(mesh, arrays, times[0] if times else None, notes)


def to_dataset(mesh: Mesh, kind: str) -> Any:
    """Of its own kind, or an unstructured grid."""
    points, count = new("CommonCore.vtkPoints"), len(mesh.points)
    points.SetData(to_vtk(coordinates := np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))))
    if not len(mesh.types):  # bare points show only as vertices
        mesh = replace(
            mesh, offsets=np.arange(count + 1), connectivity=np.arange(count), types=np.ones(count, np.uint8)
        )
    if kind == "rectilinear":
        dataset, grid = (
            new("CommonDataModel.vtkRectilinearGrid"),
            coordinates.reshape(*mesh.dimensions[::-1], 3),
        )
        dataset.SetDimensions(*mesh.dimensions.tolist())
        for axis, line in zip("XYZ", (grid[0, 0, :, 0], grid[0, :, 0, 1], grid[:, 0, 0, 2]), strict=True):
            getattr(dataset, f"Set{axis}Coordinates")(to_vtk(line))
        return dataset
    names = {"curvilinear": "vtkStructuredGrid", "polygons": "vtkPolyData"}
    dataset = new(f"CommonDataModel.{names.get(kind, 'vtkUnstructuredGrid')}")
    dataset.SetPoints(points)
    if kind == "curvilinear":
        dataset.SetDimensions(*mesh.dimensions.tolist())
    elif kind == "polygons":
        for setter, types in POLYGON_LISTS.items():
            if len(own := np.flatnonzero(np.isin(mesh.types, types))):
                offsets = mesh.offsets[own[0] : own[-1] + 2]
                getattr(dataset, setter)(
                    _cell_array(offsets - offsets[0], mesh.connectivity[offsets[0] : offsets[-1]])
                )
    elif len(mesh.face_points):
        faces = (
            _cell_array(mesh.cell_face_offsets, mesh.cell_faces),
            _cell_array(mesh.face_offsets, mesh.face_points),
        )
        dataset.SetPolyhedralCells(to_vtk(mesh.types), _cell_array(mesh.offsets, mesh.connectivity), *faces)
    else:
        dataset.SetCells(to_vtk(mesh.types), _cell_array(mesh.offsets, mesh.connectivity))
    return dataset
