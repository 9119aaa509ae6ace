"""VTK image files, one for each time step. Frames are `(z, y, x)`, without axes of length 1."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._formats.layout import Layout, check_size
from tsiwarp._formats.part import Part, Request, choose_field, require


def _run(reader: Any, step: str) -> None:
    """VTK reports errors as events, and carries on."""
    errors: list[str] = []
    for source in (reader, reader.GetExecutive()):
        source.AddObserver("ErrorEvent", lambda *_: errors.append(step))
    reader.SetParserErrorObserver(
        reader.GetCommand(reader.AddObserver("ErrorEvent", lambda *_: errors.append(step)))
    )
    getattr(reader, step)()
    if errors:
        raise ValueError("VTK cannot parse it")


def _reader(path: Path) -> Any:
    reader = require("vtkmodules.vtkIOXML", "vtk").vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    _run(reader, "UpdateInformation")
    return reader


def _load(path: Path, name: str, on_cells: bool, shape: tuple[int, ...], _: int) -> np.ndarray:
    reader = _reader(path)
    reader.GetPointDataArraySelection().DisableAllArrays()
    reader.GetCellDataArraySelection().DisableAllArrays()
    (reader.SetCellArrayStatus if on_cells else reader.SetPointArrayStatus)(name, 1)
    _run(reader, "Update")
    data = reader.GetOutput().GetCellData() if on_cells else reader.GetOutput().GetPointData()
    return np.array(
        require("vtkmodules.util.numpy_support", "vtk").vtk_to_numpy(data.GetArray(name))
    ).reshape(shape)


def open_parts(path: Path, request: Request) -> list[Part]:
    reader = _reader(path)
    image = reader.GetXMLParser().GetRootElement().FindNestedElementWithName("ImageData")
    arrays = {}
    for kind in ("PointData", "CellData"):
        group = image.FindNestedElementWithName("Piece").FindNestedElementWithName(kind)
        for element in map(group.GetNestedElement, range(group.GetNumberOfNestedElements())) if group else ():
            arrays[element.GetAttribute("Name")] = element, kind == "CellData"
    name = choose_field(path, list(arrays), request.field)
    element, on_cells = arrays[name]
    extent = [int(bound) for bound in image.GetAttribute("WholeExtent").split()]
    sizes = [high - low + (not on_cells) for low, high in zip(extent[::2], extent[1::2], strict=True)]
    spatial = [size for size in sizes[::-1] if size > 1]
    channels = int(element.GetAttribute("NumberOfComponents") or 1)
    shape = (*spatial, *[channels] * (channels > 1))
    layout = Layout(
        shape, element.GetAttribute("type").lower(), len(spatial) if channels > 1 else None, certain=True
    )
    check_size(str(path), 1, layout)
    steps = require("vtkmodules.vtkCommonExecutionModel", "vtk").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    stated = reader.GetOutputInformation(0).Get(steps)
    times = np.array(stated[:1]) if stated else None
    return [
        Part(
            path,
            path.name,
            1,
            layout,
            partial(_load, path, name, on_cells, shape),
            times,
            "the TimeValue in the files",
        )
    ]
