"""Datasets from the plain arrays that the plugin sends."""

from typing import Any

import numpy as np
import pyvista

from tsiwarp._description.field import POSITIONS
from tsiwarp._formats.vtk.annotations import array_name
from tsiwarp._formats.vtk.datasets import cell_array, to_vtk
from tsiwarp._formats.vtk.library import new
from tsiwarp._paraview.plugin.changes import set_places
from tsiwarp._paraview.plugin.packing import POLYGON_KINDS, group_of
from tsiwarp._paraview.plugin.wire import Message

GUARD = "\N{ZERO WIDTH SPACE}"


def guarded(name: str) -> str:
    """A name that ends as tsiwarp's own names for fields do would lose that ending."""
    return name + GUARD * (array_name(name) != name or name == POSITIONS or name.endswith(GUARD))


def _polyhedra(cells: Message) -> list[Any]:
    """The faces of each cell, and the points of each face."""
    if "faces" in cells:
        return [cell_array(*cells["cell faces"]), cell_array(*cells["faces"])]
    stream, starts = cells["face stream"]
    counts = np.where(starts >= 0, stream[starts.clip(0)], 0)
    offsets = np.r_[0, counts.cumsum()]
    heads, places = np.empty(offsets[-1], np.int64), starts + 1
    for k in range(counts.max()):
        own = np.flatnonzero(counts > k)
        heads[offsets[own] + k] = places[own]
        places[own] += stream[places[own]] + 1
    ends = np.r_[0, (sizes := stream[heads]).cumsum()]
    corners = stream[np.repeat(heads + 1 - ends[:-1], sizes) + np.arange(ends[-1])]
    return [cell_array(offsets, np.arange(len(heads))), cell_array(ends, corners)]


def _add_arrays(data: Any, arrays: list[Message]) -> None:
    for own in arrays:
        place = (group := group_of(data, own["group"])).AddArray(to_vtk(own["values"], guarded(own["name"])))
        if own["role"] >= 0:
            group.SetActiveAttribute(place, own["role"])


def _dataset(block: Message) -> Any:
    dataset, cells = new(f"CommonDataModel.{block['class']}"), block["cells"]
    set_places(dataset, block["places"])
    if "extent" in cells:
        dataset.SetExtent(cells["extent"][0].tolist())
    elif "faces" in cells or "face stream" in cells:
        dataset.SetPolyhedralCells(to_vtk(cells["types"][0]), cell_array(*cells["cells"]), *_polyhedra(cells))
    elif "cells" in cells:
        dataset.SetCells(to_vtk(cells["types"][0]), cell_array(*cells["cells"]))
    for kind in POLYGON_KINDS:
        if kind in cells and len(cells[kind][0]) > 1:
            getattr(dataset, f"Set{kind}")(cell_array(*cells[kind]))
    _add_arrays(dataset, block["arrays"])
    return pyvista.wrap(dataset)


def unpacked(snapshot: Message) -> Any:
    """How blocks are nested does not change a result, so they stay in a row."""
    blocks = [_dataset(block) if block else None for block in snapshot["blocks"]]
    if not snapshot["composite"]:
        return pyvista.PolyData() if blocks[0] is None else blocks[0]
    _add_arrays(data := pyvista.MultiBlock(blocks or [None]), snapshot["arrays"])
    return data
