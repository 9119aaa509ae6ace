"""List the snapshots of a file or a series with their fields, from headers where there are any."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._errors import InputError, reading, warn
from tsiwarp._formats.part import Part, Request
from tsiwarp._formats.registry import open_file
from tsiwarp._formats.vtk import collections, readers
from tsiwarp._formats.vtk.datasets import KINDS, ON_POINTS, TIME_ARRAYS, mesh_field
from tsiwarp._formats.vtk.library import checked, time_steps
from tsiwarp._formats.vtk.series import snapshot, snapshot_part


def children(element: Any, name: str) -> list[Any]:
    found = map(element.GetNestedElement, range(element.GetNumberOfNestedElements()))
    return [child for child in found if child.GetName() == name]


def _header(path: Path) -> tuple[list[Field], str, float | None] | None:
    """The fields, the kind and the time of a serial XML file, unless they take reading all of it."""
    if not re.fullmatch(r"\.vt[upsr]", path.suffix.lower()):
        return None
    reader = readers.file_reader(path)
    with checked():
        reader.UpdateInformation()
    top, fields = reader.GetXMLParser().GetRootElement().GetNestedElement(0), dict[str, Field]()
    pieces, times = children(top, "Piece"), time_steps(reader)
    extra = [
        array.GetAttribute("Name")
        for group in children(top, "FieldData")
        for array in children(group, "DataArray")
    ]
    if len(pieces) != 1 or (not times and set(extra) & set(TIME_ARRAYS)):
        return None
    ends = np.array((pieces[0].GetAttribute("Extent") or "0 0").split(), int).reshape(-1, 2)
    lists = ("Cells", "Verts", "Lines", "Polys", "Strips")
    counts = {
        "cells": sum(int(pieces[0].GetAttribute(f"NumberOf{name}") or 0) for name in lists)
        or np.diff(ends).clip(1).prod(),
        "points": pieces[0].GetAttribute("NumberOfPoints") or (np.diff(ends) + 1).prod(),
    }
    for location, tag in (("cells", "CellData"), ("points", "PointData")):
        for array in (array for group in children(pieces[0], tag) for array in children(group, "DataArray")):
            name, dtype = array.GetAttribute("Name"), array.GetAttribute("type").lower()
            if not name or not re.fullmatch(r"u?int\d+|float\d+", dtype):
                return None
            name, channels = (
                name + ON_POINTS * (name in fields),
                int(array.GetAttribute("NumberOfComponents") or 1),
            )
            fields[name] = mesh_field(
                name, location, (int(counts[location]), *[channels] * (channels > 1)), dtype
            )
    return (
        list(fields.values()),
        KINDS.get(f"vtk{top.GetName()}", "unstructured"),
        times[0] if times else None,
    )


def _files_part(holder: Path, files: list[Path], whole: bool) -> Part:
    """With `whole`, the files are read even if they have headers, which shows whether they are complete."""
    with reading(files[0]):
        step = tuple((file, file.stat().st_mtime_ns) for file in files)
        if whole or files[1:] or not (header := _header(files[0])):
            found = snapshot(readers.Files, holder, step)
            header = list(found.fields()), found.mesh.kind, found.time
        part = snapshot_part(
            readers.Files, holder, step, files[0].name, *header, "the time values in the files"
        )
        return replace(
            part, companions=(*files, *(piece for file in files for piece in collections.pieces(file)))
        )


def _listed_parts(path: Path, request: Request) -> list[Part]:
    steps, parts = collections.listed_steps(path), list[Part]()
    for time, files in steps.items():
        last = time == max(steps)
        try:
            if len(files) == 1 and files[0].suffix.lower() == ".vti":
                (part,) = open_file(files[0], request)
                part = replace(part, companions=(path,))
            else:
                part = _files_part(path, files, last)
        except InputError as error:
            if not last or len(parts) < 2:
                raise
            warn(f"Left out the last step of {path.name}, which is missing or half written. {error}")
        else:
            parts.append(replace(part, times=np.array([time]), times_from=f"the times in {path.name}"))
    return parts


def _stepped_parts(path: Path) -> list[Part]:
    """Its first and its last snapshot are read. Those between are taken to have the last one's fields."""
    times = readers.Steps(path).times
    first, last = (snapshot(readers.Steps, path, step) for step in (0, max(len(times) - 1, 0)))
    heavy = tuple(readers.heavy_files(path)) if path.suffix.lower() in readers.XDMF else ()
    parts = []
    for step, time in enumerate(times or [first.time]):
        like, name = last if step else first, f"{path.name}[{step}]" if times[1:] else path.name
        part = snapshot_part(
            readers.Steps, path, step, name, like.fields(), like.mesh.kind, time, "the times in the file"
        )
        parts.append(replace(part, companions=() if step else heavy))
    return parts


def open_parts(path: Path, request: Request) -> list[Part]:
    if path.suffix.lower() in (".pvd", ".series"):
        return _listed_parts(path, request)
    if re.fullmatch(r"\.(p?vt[upsri]|vtm|vtk)", path.suffix.lower()):
        return [_files_part(path, [path], False)]
    return _stepped_parts(path)
