"""The distinct meshes of a saved model. Of those that differ in their points only, one has the cells."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tsiwarp._description.mesh import Mesh
from tsiwarp._model.saved.schema import MESH_ARRAYS, SavedMesh
from tsiwarp._model.saved.tensors import Shape, TensorReader, TensorWriter


class MeshWriter:
    """`note` each frame, `reserve`, and `put` each frame. So they are read twice, and only one is held."""

    def __init__(self, meshes: Callable[[int], Mesh | None], count: int, writer: TensorWriter) -> None:
        self.meshes, self.writer, self.which = meshes, writer, np.zeros(count, np.int64)
        self.entries: list[SavedMesh] = []
        self._numbers, self._cells = dict[object, int](), dict[str, int]()
        self._rows, self._new = dict[str, list[Shape]](), dict[int, dict[int, int]]()

    def _arrays(self, mesh: Mesh, number: int) -> dict[str, np.ndarray]:
        shared = self.entries[number].like is not None
        return {name: own[:0] if shared and name != "points" else own for name, own in mesh.arrays().items()}

    def _number(self, mesh: Mesh, frame: int) -> int:
        others = tuple(self._number(other, frame) for other in mesh.others)
        if (key := (mesh.digest, mesh.body, others, mesh.blocks)) not in self._numbers:
            number = self._numbers[key] = self._new.setdefault(frame, {})[mesh.body] = len(self.entries)
            first, single = self._cells.setdefault(mesh.topology, number), mesh.points.dtype == np.float32
            like = None if first == number else first
            self.entries.append(
                SavedMesh(mesh.kind, mesh.partitioned, like, mesh.body, others, mesh.blocks, single)
            )
            for name, values in self._arrays(mesh, number).items():
                self._rows.setdefault(name, []).append(values.shape)
        return self._numbers[key]

    def note(self, frame: int) -> Mesh | None:
        if mesh := self.meshes(frame):
            self.which[frame] = self._number(mesh, frame)
        return mesh

    def reserve(self) -> None:
        self._types = MESH_ARRAYS | {
            "points": "float32" if all(own.single for own in self.entries) else "float64"
        }
        for name, shapes in self._rows.items():
            self.writer.reserve(f"mesh.{name}", self._types[name], shapes)
        if self.entries:
            self.writer.add("mesh_of_frame", self.which)

    def put(self, frame: int) -> None:
        for body, number in self._new.get(frame, {}).items():
            mesh = (whole := self.meshes(frame)) and whole.find_body(body)
            assert mesh
            for name, values in self._arrays(mesh, number).items():
                self.writer.put(f"mesh.{name}", number, values.astype(self._types[name]))


class MeshReader:
    def __init__(self, file: TensorReader, saved: list[SavedMesh]) -> None:
        self.file, self.saved, self.which = file, saved, file.tensor("mesh_of_frame").tolist()
        self.last: tuple[int, Mesh] | None = None
        for number, entry in enumerate(saved):
            if not all(0 <= other < number for other in (*entry.others, entry.like) if other is not None):
                raise ValueError("its meshes refer to each other in a wrong order")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"last": None}

    def _mesh(self, number: int) -> Mesh:
        entry, points = self.saved[number], self.file.row("mesh.points", number)
        arrays: dict[str, Any] = {
            name: self.file.row(f"mesh.{name}", number if entry.like is None else entry.like).astype(dtype)
            for name, dtype in MESH_ARRAYS.items()
            if name != "ids" or "mesh.ids" in self.file.names
        }
        mesh = Mesh(points.astype(np.float32) if entry.single else points, entry.kind, **arrays)
        others = tuple(map(self._mesh, entry.others))
        mesh = replace(
            mesh, partitioned=entry.partitioned, body=entry.body, others=others, blocks=entry.blocks
        )
        mesh.check()
        return mesh

    def __call__(self, frame: int) -> Mesh:
        number, last = self.which[frame], self.last
        if not last or last[0] != number:
            self.last = last = number, self._mesh(number)
        return last[1]
