"""A mesh's geometry, as plain arrays in VTK's conventions."""

import zlib
from dataclasses import dataclass, field, fields
from functools import partial
from math import prod
from typing import Literal

import numpy as np

from tsiwarp._process import lazy

Kind = Literal["points", "unstructured", "polygons", "curvilinear", "rectilinear"]
_none = partial(np.zeros, 0, np.int32)
POLYHEDRON = 42
# The fewest points that a cell of each of VTK's types has. VTK itself reads past the end of a shorter list.
FEWEST_POINTS = {
    **dict.fromkeys((0, 2, 4, 6, 7, 36, 41, POLYHEDRON, *range(51, 57), *range(60, 68)), 0),
    **dict(zip((1, 3, 5, *range(8, 17)), (1, 2, 3, 4, 4, 4, 8, 8, 6, 5, 10, 12), strict=True)),
    **dict(zip((*range(21, 36), 37), (3, 6, 8, 10, 20, 15, 13, 9, 27, 6, 12, 18, 24, 7, 4, 19), strict=True)),
    **dict(zip(range(68, 82), (2, 3, 4, 4, 8, 6, 5) * 2, strict=True)),
}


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
        """The kernels and VTK trust its indices."""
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
        self._check_cells()

    def _check_cells(self) -> None:
        fewest = np.array([FEWEST_POINTS.get(kind, np.inf) for kind in range(256)])
        if (np.diff(self.offsets) < fewest[self.types]).any():
            raise ValueError("a cell has an unknown type, or too few points for its type")
        faces = np.diff(self.cell_face_offsets) if len(self.face_points) else np.zeros(len(self.types))
        if len(faces) != len(self.types) or not faces[self.types == POLYHEDRON].all():
            raise ValueError("a polyhedron has no faces")
        if self.kind in ("curvilinear", "rectilinear") and (
            self.dimensions.shape != (3,)
            or self.dimensions.min() < 1
            or prod(self.dimensions.tolist()) != len(self.points)
            or prod(np.maximum(self.dimensions - 1, 1).tolist()) != len(self.types)
        ):
            raise ValueError("its grid does not have the size that it states")
