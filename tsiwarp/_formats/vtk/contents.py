"""From VTK's data, in blocks or not, to a mesh with its arrays.

Blocks of one dimension are joined into a body, so that fronts cross from one to the next. Blocks on the
same mesh pool their arrays, and one whose names are taken there begins another body.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from tsiwarp._description.field import POSITIONS, Field
from tsiwarp._description.mesh import Block, Mesh, joined
from tsiwarp._description.particles import find_ids
from tsiwarp._formats.vtk import annotations
from tsiwarp._formats.vtk.annotations import IN_BLOCKS, OF_BLOCK, ON_POINTS, Annotations, Array
from tsiwarp._formats.vtk.datasets import CLASSES, class_of, mesh_of

ID_ROLES = 5, 6  # VTK's global and pedigree ids
Place = tuple[tuple[int, str], ...]


class Contents(NamedTuple):
    mesh: Mesh
    arrays: dict[str, Array]
    time: float | None
    annotations: Annotations

    def fields(self) -> tuple[Field, ...]:
        return tuple(
            annotations.as_field(name, own.location, own.values.shape, own.values.dtype, own.body)
            for name, own in self.arrays.items()
        )


def _children(data: Any) -> list[tuple[str, Any]]:
    if isinstance(data, list):
        return [own if isinstance(own, tuple) else ("", own) for own in data]
    if data.IsA("vtkMultiBlockDataSet"):
        places = range(data.GetNumberOfBlocks())
        return [
            ((data.HasMetaData(i) and data.GetMetaData(i).Get(data.NAME())) or "", data.GetBlock(i))
            for i in places
        ]
    found, blocks = [], data.NewIterator()
    blocks.InitTraversal()
    while not blocks.IsDoneWithTraversal():
        name = blocks.HasCurrentMetaData() and blocks.GetCurrentMetaData().Get(data.NAME())
        found.append((name or "", blocks.GetCurrentDataObject()))
        blocks.GoToNextItem()
    return found


def leaves(data: Any, path: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Of a dataset, a multiblock or a list, whose entries may be (name, data). An empty place has None."""
    if data is None or not (isinstance(data, list) or data.IsA("vtkCompositeDataSet")):
        yield path, data
        return
    for i, (name, child) in enumerate(children := _children(data)):
        yield from leaves(child, (*path, (i, name)))
    if not children:
        yield path, None


@dataclass
class _Piece:
    mesh: Mesh
    arrays: dict[str, Array]
    start: tuple[int, int]  # of its points and its cells in the body


@dataclass
class _Body:
    ending: str  # of its fields' names
    pieces: list[_Piece] = field(default_factory=list)
    layouts: dict[str, tuple[object, ...]] = field(default_factory=dict)

    def twin(self, mesh: Mesh) -> _Piece | None:
        alike = (own for own in self.pieces if own.mesh.points.shape == mesh.points.shape)
        return next((own for own in alike if own.mesh.digest == mesh.digest), None)

    def add(self, mesh: Mesh, arrays: dict[str, Array]) -> tuple[_Piece, dict[str, Array]] | None:
        """Its piece, and its arrays by their names here. None if they do not go with those here."""
        on_cells = {name for name, layout in self.layouts.items() if layout[0] == "cells"}
        arrays = {n + ON_POINTS * (n in on_cells and x.location == "points"): x for n, x in arrays.items()}
        layouts = {n: (x.location, x.values.shape[1:], x.values.dtype.kind == "U") for n, x in arrays.items()}
        piece = self.twin(mesh)
        if any(
            self.layouts.get(name, own) != own or (piece and name in piece.arrays)
            for name, own in layouts.items()
        ):
            return None
        if not piece:
            ends = [
                (own.start[0] + len(own.mesh.points), own.start[1] + len(own.mesh.types))
                for own in self.pieces[-1:]
            ]
            self.pieces.append(piece := _Piece(mesh, {}, ends[0] if ends else (0, 0)))
        self.layouts |= layouts
        piece.arrays |= arrays
        return piece, arrays

    def array(self, name: str) -> Array:
        """Where a block lacks it, it has no data, or zeros if its type has no such value."""
        given = [piece.arrays[name] for piece in self.pieces if name in piece.arrays]
        first, dtype = given[0], np.result_type(*(own.values for own in given))
        blank = np.nan if dtype.kind == "f" else np.zeros((), dtype)
        parts = [
            piece.arrays[name].values
            if name in piece.arrays
            else np.full((piece.mesh.count(first.location), *first.values.shape[1:]), blank, dtype)
            for piece in self.pieces
        ]
        return first._replace(values=np.concatenate(parts, dtype=dtype) if parts[1:] else parts[0])

    def mesh(self, arrays: dict[str, Array]) -> Mesh:
        mesh = joined([piece.mesh for piece in self.pieces])
        if not mesh.is_cloud:
            return mesh
        own = {name: x.values for name, x in arrays.items() if x.values.shape == mesh.points.shape[:1]}
        return replace(mesh, ids=find_ids(own, [name for name in own if arrays[name].role in ID_ROLES]))


def _dimension(dataset: Any) -> int:
    return int(dataset.GetCell(0).GetCellDimension()) if dataset.GetNumberOfCells() else 0


def _has_arrays(dataset: Any) -> bool:
    return bool(dataset.GetCellData().GetNumberOfArrays() or dataset.GetPointData().GetNumberOfArrays())


class _Bodies:
    def __init__(self, datasets: list[Any], notes: Annotations) -> None:
        filled = [dataset for dataset in datasets if _has_arrays(dataset)]
        self.top, self.any_filled = max(map(_dimension, filled or datasets), default=0), bool(filled)
        self.bodies, self.notes = dict[int, _Body](), notes

    def add(self, path: Place, dataset: Any) -> Block:
        mesh, arrays = mesh_of(dataset), annotations.arrays_of(dataset, self.notes)
        mesh.check()
        dimension = _dimension(dataset)
        for layer in count():
            number = 0 if (dimension, layer) == (self.top, 0) else 1 + dimension + 4 * layer
            ending = IN_BLOCKS.format(dimension, f", set {layer + 1}" * bool(layer)) * bool(number)
            body = self.bodies.setdefault(number, _Body(ending))
            if (number or arrays or not self.any_filled or body.twin(mesh)) and (
                added := body.add(mesh, arrays)
            ):
                break
        (first, start), kind = added[0].start, class_of(dataset)  # type: ignore[index]
        return Block(
            path,
            kind,
            number,
            (first, first + len(mesh.points)),
            (start, start + len(mesh.types)),
            tuple(dataset.GetExtent()) if kind in CLASSES[1:4] else (),
            mesh.points.dtype == np.float32,
            tuple((name + ending, x.values.dtype.str) for name, x in added[1].items() if path),  # type: ignore[index]
        )


def contents(data: Any, partitioned: bool = False, own_blocks: bool = False) -> Contents:
    """With `own_blocks`, the blocks are the user's, and not only how a reader hands over one mesh."""
    notes, found = Annotations(), list(leaves(data))
    for path, dataset in found:
        if dataset is not None and not dataset.IsA("vtkDataSet"):
            notes.left_out.append(f"the block {path[-1][1] if path else ''}, which is no mesh")
    found = [(path, own if own is not None and own.IsA("vtkDataSet") else None) for path, own in found]
    real = {k: dataset for k, (_, dataset) in enumerate(found) if dataset and dataset.GetNumberOfPoints()}
    blocks, sorter = (
        [Block(path, class_of(own) if own else "") for path, own in found],
        _Bodies([*real.values()], notes),
    )
    for k in sorted(real, key=lambda k: not _has_arrays(real[k])):
        blocks[k] = sorter.add(*found[k])
    meshes, arrays = [], dict[str, Array]()
    for number, body in sorted(sorter.bodies.items()):
        own = {name: body.array(name)._replace(body=number) for name in body.layouts}
        meshes.append(replace(body.mesh(own), body=number))
        arrays |= {name + body.ending: array for name, array in own.items()}
    first, *others = meshes or [Mesh(np.zeros((0, 3), np.float32))]
    split = first.partitioned or (partitioned and len(first.points) > 0)
    mesh = replace(first, partitioned=split, others=tuple(others), blocks=tuple(blocks))
    if not any(own.values.dtype.kind != "U" for own in arrays.values()):
        arrays = {POSITIONS: Array("points", mesh.points)} | arrays
    for name, array in arrays.items():
        notes.note(name, array)
    if grouped := own_blocks and any(path for path, _ in found):
        notes.blocks.extend("/".join(name or str(i) for i, name in path) for path, _ in found)
    if not isinstance(data, list) and data is not None:
        annotations.note_field_data(data, notes)
    for k, (path, dataset) in enumerate(found):
        if dataset and path:
            annotations.note_field_data(dataset, notes, OF_BLOCK.format(k) * grouped)
    return Contents(mesh, arrays | annotations.accompanying(notes), annotations.stated_time(notes), notes)
