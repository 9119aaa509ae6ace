"""A mesh's geometry, as plain arrays in VTK's conventions."""

import zlib
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Literal

import numpy as np

from tsiwarp._process import lazy

Kind = Literal["points", "unstructured", "polygons", "curvilinear", "rectilinear"]
_none = partial(np.zeros, 0, np.int32)


@dataclass(frozen=True, eq=False)
class Mesh:
    points: np.ndarray  # (points, D)
    kind: Kind = "points"  # the kind of dataset that it was, and is written as
    # Cell `i` has VTK's type `types[i]` and the points `connectivity[offsets[i] : offsets[i + 1]]`.
    offsets: np.ndarray = field(default_factory=_none)
    connectivity: np.ndarray = field(default_factory=_none)
    types: np.ndarray = field(default_factory=partial(np.zeros, 0, np.uint8))
    # Polyhedra: the points of each face, and the faces of each cell, in the same way
    face_offsets: np.ndarray = field(default_factory=_none)
    face_points: np.ndarray = field(default_factory=_none)
    cell_face_offsets: np.ndarray = field(default_factory=_none)
    cell_faces: np.ndarray = field(default_factory=_none)
    dimensions: np.ndarray = field(default_factory=_none)  # points along each axis of a structured grid
    baffles: np.ndarray = field(default_factory=_none)  # points of thin walls, which both sides share
    partitioned: bool = False  # its pieces repeat the points where they meet

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            entry.name: value
            for entry in fields(self)
            if isinstance(value := getattr(self, entry.name), np.ndarray)
        }

    @lazy
    def digest(self) -> str:
        """Equal for equal meshes. Two checksums are several times quicker than a hash."""
        sums = []
        for values in self.arrays().values():
            data = np.ascontiguousarray(values, values.dtype if values is self.points else np.int32).data
            sums.append((values.shape, zlib.crc32(data), zlib.adler32(data)))
        return repr((self.kind, self.partitioned, sums))

    def count(self, location: str) -> int:
        return len(self.types if location == "cells" else self.points)

    def check(self) -> None:
        """The kernels trust its indices."""
        lists = [(self.offsets, self.connectivity, len(self.points))]
        lists += [(self.face_offsets, self.face_points, len(self.points))]
        lists += [(self.cell_face_offsets, self.cell_faces, len(self.face_offsets) - 1)]
        for offsets, members, count in lists:
            ordered = not len(offsets) or (
                offsets[0] == 0 and offsets[-1] == len(members) and np.diff(offsets).min(initial=0) >= 0
            )
            if not ordered or (len(members) and not 0 <= members.min() <= members.max() < count):
                raise ValueError("its cells refer to points that it does not have")
        if len(self.types) != max(len(self.offsets) - 1, 0) or self.baffles.max(initial=-1) >= len(
            self.points
        ):
            raise ValueError("its lists of cells disagree")
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3 or not np.isfinite(self.points).all():
            raise ValueError("its points are not finite coordinates in one to three dimensions")
