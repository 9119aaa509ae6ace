"""Write one snapshot on the user's own mesh, with its fields' names, types and components."""

from functools import cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._errors import InputError, require
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.vtk.datasets import ON_POINTS, SUFFIXES, TIME_ARRAYS, Annotations, to_dataset, to_vtk
from tsiwarp._formats.vtk.library import checked, new
from tsiwarp._formats.vtk.readers import XML

ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}


def check(output: Output) -> None:
    require("pyvista", "vtk")
    if output.field.location == "pixels":
        raise InputError(
            f"These frames are pixels, and {output.suffix} is for meshes. Write .vti, or a .pvd series."
        )
    if output.suffix in SUFFIXES.values() and output.suffix != output.description.native:
        raise InputError(
            f"This mesh is not of the kind that {output.suffix} holds. Write .vtu, which holds any."
        )
    if len(output.times) > 1:
        raise InputError(
            f"A {output.suffix} file holds one time, not {len(output.times)}. Write a .pvd series, "
            "or to a folder."
        )


def add_array(group: Any, field: Field, values: np.ndarray, name: str, notes: Annotations) -> None:
    axis = field.channel_axis
    array = to_vtk(
        values.ravel() if axis is None else np.moveaxis(values, axis, -1).reshape(-1, field.channels), name
    )
    for component, title in enumerate(notes.components.get(field.name, [])):
        array.SetComponentName(component, title)
    place = group.AddArray(array)
    if field.name in notes.roles:
        with checked(OSError):
            group.SetActiveAttribute(place, notes.roles[field.name])


def add_field_data(dataset: Any, notes: Annotations, times: np.ndarray) -> None:
    stamps = {name: times for name in TIME_ARRAYS if name in ("TimeValue", *notes.field_data)}
    for name, values in (notes.field_data | stamps).items():
        dataset.GetFieldData().AddArray(to_vtk(values, name))


@cache
def _writers_escape() -> bool:
    """VTK's XML readers unescape names. Its writers have not escaped them so far."""
    writer, dataset = new("IOXML.vtkXMLPolyDataWriter"), new("CommonDataModel.vtkPolyData")
    dataset.GetFieldData().AddArray(to_vtk(np.zeros(1), "R&D"))
    writer.SetInputData(dataset)
    writer.SetDataModeToAscii()
    writer.WriteToOutputStringOn()
    writer.Write()
    return "R&amp;D" in writer.GetOutputString()


def _escape_names(dataset: Any) -> None:
    for group in (dataset.GetCellData(), dataset.GetPointData(), dataset.GetFieldData()):
        for array in map(group.GetAbstractArray, range(group.GetNumberOfArrays())):
            array.SetName(escape(array.GetName() or "", ENTITIES))
            for component in range(array.GetNumberOfComponents() * array.HasAComponentName()):
                array.SetComponentName(component, escape(array.GetComponentName(component) or "", ENTITIES))


def save(dataset: Any, path: Path, suffix: str) -> None:
    if suffix == ".vtk":
        writer = new("IOLegacy.vtkDataSetWriter")
        writer.SetFileTypeToBinary()
    elif suffix == ".vtkhdf":
        writer = new("IOHDF.vtkHDFWriter")
    else:
        writer = new(f"IOXML.vtkXML{XML[suffix[-1]]}Writer")
        writer.SetHeaderTypeToUInt64()
        writer.SetCompressionLevel(1)
        if not _writers_escape():
            _escape_names(dataset)
    writer.SetFileName(str(path))
    writer.SetInputData(dataset)
    with checked(OSError):
        writer.Write()
    if writer.GetErrorCode() or not path.is_file():
        raise OSError("VTK could not write it")


def write(path: Path, snapshot: Snapshot, output: Output) -> None:
    assert snapshot.mesh
    notes = output.template(Annotations) or Annotations()
    own_kind = output.suffix == ".vtk" or output.suffix in SUFFIXES.values()
    dataset = to_dataset(snapshot.mesh, snapshot.mesh.kind if own_kind else "unstructured")
    for field, values in zip(output.fields, snapshot.values, strict=True):
        if values.size:
            group = dataset.GetCellData() if field.location == "cells" else dataset.GetPointData()
            add_array(group, field, values, field.name.removesuffix(ON_POINTS) or "frames", notes)
    add_field_data(dataset, notes, output.times)
    save(dataset, path, output.suffix)
