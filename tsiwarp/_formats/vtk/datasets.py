"""Between VTK's datasets and arrays, and a `Mesh` and NumPy's."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsiwarp._description.mesh import Block, Kind, Mesh
from tsiwarp._errors import require
from tsiwarp._formats.vtk.library import new

CLASSES = (
    "vtkPolyData",
    "vtkStructuredGrid",
    "vtkRectilinearGrid",
    "vtkImageData",
    "vtkUnstructuredGrid",
    "vtkExplicitStructuredGrid",
    "vtkPointSet",
)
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


def _support() -> Any:
    return require("vtkmodules.util.numpy_support", "vtk")


def to_numpy(array: Any) -> np.ndarray:
    if array.IsA("vtkBitArray"):
        (wide := new("CommonCore.vtkUnsignedCharArray")).DeepCopy(array)
        return to_numpy(wide).astype(bool)
    if array.IsA("vtkStringArray"):
        texts = map(array.GetValue, range(array.GetNumberOfValues()))
        values = np.array([own.decode("latin-1") if isinstance(own, bytes) else own for own in texts], str)
        return values.reshape(-1, count) if (count := array.GetNumberOfComponents()) > 1 else values
    if not array.GetNumberOfTuples():
        kind, count = _support().get_numpy_array_type(array.GetDataType()), array.GetNumberOfComponents()
        return np.zeros((0, *[count] * (count > 1)), kind)
    return np.array(_support().vtk_to_numpy(array))


def to_vtk(values: np.ndarray, name: str = "") -> Any:
    if values.dtype.kind == "U":
        array = new("CommonCore.vtkStringArray")
        array.SetNumberOfComponents(values.shape[1] if values.ndim > 1 else 1)
        for text in values.ravel().tolist():
            array.InsertNextValue(text)
    else:
        values = np.ascontiguousarray(values, {"bool": "uint8", "float16": "float32"}.get(values.dtype.name))
        array = _support().numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def _lists(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    lists = (to_numpy(cells.GetOffsetsArray()), to_numpy(cells.GetConnectivityArray()))
    narrow = np.int32 if len(lists[1]) < 2**31 else np.int64
    return lists[0].astype(narrow), lists[1].astype(narrow)


def cell_array(offsets: np.ndarray, members: np.ndarray) -> Any:
    cells = new("CommonDataModel.vtkCellArray")
    cells.SetData(
        *(_support().numpy_to_vtkIdTypeArray(part.astype(np.int64), deep=True) for part in (offsets, members))
    )
    return cells


def _unstructured(dataset: Any) -> Any:
    if dataset.IsA("vtkUnstructuredGrid"):
        return dataset
    (bare := dataset.NewInstance()).CopyStructure(dataset)
    joiner = new("FiltersCore.vtkAppendFilter")
    joiner.AddInputData(bare)
    joiner.Update()
    return joiner.GetOutput()


def class_of(dataset: Any) -> str:
    return next((name for name in CLASSES if dataset.IsA(name)), "vtkUnstructuredGrid")


def mesh_of(dataset: Any) -> Mesh:
    if not dataset.GetNumberOfPoints():
        return Mesh(np.zeros((0, 3), np.float32))
    kind: Kind = KINDS.get(class_of(dataset), "unstructured")
    if not dataset.GetNumberOfCells():
        return Mesh(to_numpy(dataset.GetPoints().GetData()))
    pyvista = require("pyvista", "vtk")
    own = dataset.IsA("vtkPointSet")
    points = to_numpy(dataset.GetPoints().GetData()) if own else np.array(pyvista.wrap(dataset).points)
    if kind == "polygons" and dataset.GetNumberOfVerts() == dataset.GetNumberOfCells():
        offsets, members = _lists(dataset.GetVerts())
        return Mesh(points, kind, offsets, members, 1 + (np.diff(offsets) != 1).astype(np.uint8))
    if dataset.IsA("vtkImageData") and not dataset.GetDirectionMatrix().IsIdentity():
        kind = "curvilinear"
    grid = _unstructured(dataset)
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


def _image(grid: np.ndarray) -> Any:
    """From the points `(z, y, x, 3)`."""
    image, origin, sizes = new("CommonDataModel.vtkImageData"), grid[0, 0, 0], np.array(grid.shape[2::-1])
    steps = (np.stack([grid[0, 0, -1], grid[0, -1, 0], grid[-1, 0, 0]]) - origin) / (sizes - 1).clip(1)[
        :, None
    ]
    if (steps == np.diag(np.diag(steps))).all():
        image.SetSpacing(*np.where(sizes > 1, np.diag(steps), 1))
    else:
        spacing = np.where(sizes > 1, np.linalg.norm(steps, axis=1), 1)
        left, _, right = np.linalg.svd(steps / spacing[:, None])
        image.SetSpacing(*spacing)
        image.SetDirectionMatrix((left @ right).T.ravel().tolist())
    return image


def _structured(coordinates: np.ndarray, extent: tuple[int, ...], vtk_class: str) -> Any:
    lows, highs = np.reshape(extent, (3, 2)).T
    grid = coordinates.reshape(*(highs - lows + 1)[::-1], 3)
    dataset = _image(grid) if vtk_class == "vtkImageData" else new(f"CommonDataModel.{vtk_class}")
    dataset.SetExtent(*extent)
    if vtk_class == "vtkImageData":
        dataset.TransformIndexToPhysicalPoint(*lows.tolist(), first := [0.0] * 3)
        dataset.SetOrigin(*(grid[0, 0, 0] - first))
    elif vtk_class == "vtkRectilinearGrid":
        for axis, line in zip("XYZ", (grid[0, 0, :, 0], grid[0, :, 0, 1], grid[:, 0, 0, 2]), strict=True):
            getattr(dataset, f"Set{axis}Coordinates")(to_vtk(line))
    return dataset


def whole(mesh: Mesh, vtk_class: str = "") -> Block:
    """A mesh as one dataset, of its own kind unless another is given."""
    own = vtk_class or next(
        (name for name, kind in KINDS.items() if kind == mesh.kind), "vtkUnstructuredGrid"
    )
    extent = tuple(end for size in mesh.dimensions.tolist() for end in (0, size - 1))
    return Block((), own, mesh.body, (0, len(mesh.points)), (0, len(mesh.types)), extent)


def to_dataset(body: Mesh, block: Block) -> Any:
    mesh, kind, points = body.part(block), block.vtk_class, new("CommonCore.vtkPoints")
    if kind not in CLASSES or (kind in CLASSES[1:4] and len(mesh.points) and not block.extent):
        raise ValueError("a block is of an unknown kind")
    coordinates = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    points.SetData(to_vtk(coordinates := coordinates.astype(np.float32) if block.single else coordinates))
    kind = "vtkUnstructuredGrid" if kind == "vtkExplicitStructuredGrid" else kind
    structured = kind in CLASSES[1:4] and len(mesh.points)
    dataset = _structured(coordinates, block.extent, kind) if structured else new(f"CommonDataModel.{kind}")
    if dataset.IsA("vtkPointSet"):
        dataset.SetPoints(points)
    if kind == "vtkPolyData":
        for setter, types in POLYGON_LISTS.items():
            if len(own := np.flatnonzero(np.isin(mesh.types, types))):
                offsets = mesh.offsets[own[0] : own[-1] + 2]
                getattr(dataset, setter)(
                    cell_array(offsets - offsets[0], mesh.connectivity[offsets[0] : offsets[-1]])
                )
    elif kind == "vtkUnstructuredGrid" and len(mesh.face_points):
        faces = (
            cell_array(mesh.cell_face_offsets, mesh.cell_faces),
            cell_array(mesh.face_offsets, mesh.face_points),
        )
        dataset.SetPolyhedralCells(to_vtk(mesh.types), cell_array(mesh.offsets, mesh.connectivity), *faces)
    elif kind == "vtkUnstructuredGrid" and len(mesh.types):
        dataset.SetCells(to_vtk(mesh.types), cell_array(mesh.offsets, mesh.connectivity))
    return dataset
