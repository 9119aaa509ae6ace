"""From a snapshot back to VTK's data: one joined dataset, or the blocks that it came in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tsiwarp._description.field import FIELD_DATA, POSITIONS, Field
from tsiwarp._description.mesh import Block, Mesh
from tsiwarp._errors import require
from tsiwarp._formats.vtk.annotations import OF_BLOCK, TIME_VALUE, Annotations, array_name
from tsiwarp._formats.vtk.contents import Place
from tsiwarp._formats.vtk.datasets import to_dataset, to_vtk, whole
from tsiwarp._formats.vtk.library import checked, new


def _stamp(time: np.ndarray, like: np.ndarray | None) -> np.ndarray:
    """In the input's type, if that holds it."""
    kept = time if like is None or like.dtype.kind != "f" else time.astype(like.dtype)
    return kept if (kept == time).all() else time


class Assembly:
    """A snapshot's values. A file is `stamped` with its time even if the input was not."""

    def __init__(
        self,
        fields: Sequence[Field],
        values: Sequence[np.ndarray],
        notes: Annotations,
        time: np.ndarray,
        stamped: bool,
    ) -> None:
        own = [(field, frame) for field, frame in zip(fields, values, strict=True) if frame.size]
        self.arrays = {
            field.key: (field, frame) for field, frame in own if not field.name.endswith(FIELD_DATA)
        }
        self.arrays.pop(POSITIONS, None)
        given = {
            field.name.removesuffix(FIELD_DATA): x for field, x in own if field.name.endswith(FIELD_DATA)
        }
        stamps = [name for name in notes.field_data if array_name(name) == TIME_VALUE] + [
            TIME_VALUE
        ] * stamped
        stamped_with = {name: _stamp(time, notes.field_data.get(name)) for name in stamps}
        self.notes, self.field_data = notes, notes.field_data | given | stamped_with

    def _add(self, dataset: Any, group: Any, key: str, name: str, values: np.ndarray) -> None:
        array = to_vtk(values, name)
        for component, title in enumerate(self.notes.components.get(key, [])):
            array.SetComponentName(component, title)
        place = group.AddArray(array)
        if key in self.notes.roles:
            with checked(OSError):
                group.SetActiveAttribute(place, self.notes.roles[key])
        for own in (
            (dataset.cell_data, dataset.point_data, dataset.field_data) if values.dtype == bool else ()
        ):
            if getattr(own, "VTKObject", None) is group:
                own.set_array(values, name)  # PyVista notes that it is boolean

    def add_array(
        self, dataset: Any, key: str, on_cells: bool, rows: slice, dtype: str | None = None
    ) -> None:
        field, values = self.arrays[key]
        axis, group = field.channel_axis, dataset.GetCellData() if on_cells else dataset.GetPointData()
        flat = values.ravel() if axis is None else np.moveaxis(values, axis, -1).reshape(-1, field.channels)
        kept = dtype and np.dtype(dtype).kind == flat.dtype.kind != "U"
        self._add(
            dataset, group, key, array_name(key), flat[rows].astype(dtype if kept else flat.dtype, copy=False)
        )

    def add_field_data(self, dataset: Any, names: Mapping[str, str] | None = None) -> None:
        """Under these names. By default all is added, and a block's entry keeps its ending if it differs."""
        if names is None:
            firsts = {array_name(key): key for key in reversed(self.field_data)}
            names = {
                key: name if firsts[name := array_name(key)] == key else key
                for key, values in self.field_data.items()
                if firsts[array_name(key)] == key
                or not np.array_equal(values, self.field_data[firsts[array_name(key)]])
            }
        for key, name in names.items():
            self._add(dataset, dataset.GetFieldData(), key + FIELD_DATA, name, self.field_data[key])

    def _dataset(self, body: Mesh, block: Block) -> Any:
        dataset, types = require("pyvista", "vtk").wrap(to_dataset(body, block)), dict(block.arrays)
        for key, (field, _) in self.arrays.items():
            if field.body == block.body and field.location != "pixels" and (key in types or not block.path):
                cells = field.location == "cells"
                self.add_array(
                    dataset, key, cells, slice(*(block.cells if cells else block.points)), types.get(key)
                )
        for key, names in self.notes.vectors.items():
            for group in (dataset.cell_data, dataset.point_data):
                if all(name in group for name in names) and array_name(key) not in group:
                    columns = [group[name] for name in names] + [0 * group[names[0]]] * (len(names) == 2)
                    group.VTKObject.AddArray(to_vtk(np.stack(columns, 1), array_name(key)))
        return dataset

    def joined(self, mesh: Mesh, vtk_class: str = "") -> Any:
        """The mesh's first body, of its own kind unless another is given."""
        alone = mesh.blocks[0] if len(mesh.blocks) == 1 and mesh.blocks[0].vtk_class else None
        if alone and vtk_class in ("", alone.vtk_class):
            block = replace(alone, path=())
        else:
            if not len(mesh.types):  # bare points show only as vertices
                index = np.arange(len(mesh.points) + 1)
                mesh = replace(
                    mesh, offsets=index, connectivity=index[:-1], types=np.ones(index[-1], np.uint8)
                )
            block = whole(mesh, vtk_class)
        self.add_field_data(dataset := self._dataset(mesh, block))
        return dataset

    def in_blocks(self, mesh: Mesh) -> Any:
        root = new("CommonDataModel.vtkMultiBlockDataSet")
        groups: dict[Place, Any] = {(): root}

        def put(path: Place, data: Any) -> None:
            if path[:-1] not in groups:
                groups[path[:-1]] = new("CommonDataModel.vtkMultiBlockDataSet")
                put(path[:-1], groups[path[:-1]])
            (index, name), group = path[-1], groups[path[:-1]]
            if not 0 <= index <= group.GetNumberOfBlocks():
                raise ValueError("its blocks are out of order")
            group.SetBlock(index, data)
            if name:
                group.GetMetaData(index).Set(group.NAME(), name)

        for k, block in enumerate(mesh.blocks or [whole(mesh)]):
            if dataset := block.vtk_class and self._dataset(mesh.find_body(block.body) or mesh, block):
                own = [
                    key for key in self.field_data if key.endswith(OF_BLOCK.format(k)) or key == TIME_VALUE
                ]
                self.add_field_data(dataset, {key: array_name(key) for key in own})
            put(block.path or ((0, ""),), dataset if block.vtk_class else None)
        self.add_field_data(root, {key: key for key in self.field_data if key == array_name(key)})
        return root
