"""Where a mesh's points are between its snapshots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsiwarp._description import particles
from tsiwarp._description.mesh import Mesh
from tsiwarp._description.paths import Paths
from tsiwarp._errors import warn

SHUFFLED = 0.7  # a step over the distance between two particles at random, from which they seem mismatched


def _warn_of_order(first: Mesh, second: Mesh, steps: np.ndarray) -> None:
    some = slice(None, None, max(len(second.points) // 1000, 1))
    apart = np.abs(second.points[some] - np.roll(second.points[some], len(second.points[some]) // 2, 0))
    own = steps[:, some][:, np.isfinite(steps[0, some])]
    scatter = np.abs(own - own.mean(1, keepdims=True)).sum(0).mean() if own.size else 0
    if len(first.points) != len(second.points) or (
        len(apart) > 50 and scatter > SHUFFLED * apart.sum(1).mean()
    ):
        warn(
            "The particles have no ids, so they are matched by their order. As their number changes or they "
            "jump about, that may be wrong. Write an array named id with them."
        )


class _Body:
    def __init__(self, meshes: Sequence[Mesh | None], times: list[float], left: int, anchor: int) -> None:
        self.mesh, other = meshes[anchor], meshes[2 * left + 1 - anchor]
        self.paths, self.rigid, self.wraps = None, None, list[tuple[int, particles.Period, np.ndarray]]()
        if not (mesh := self.mesh) or not other or not len(mesh.points):
            return
        loose = mesh.is_cloud and other.is_cloud
        if not loose and other.topology != mesh.topology:
            return
        known = [bool(own and (own.is_cloud if loose else own.topology == mesh.topology)) for own in meshes]
        first = max([k + 1 for k in range(left) if not known[k]], default=0)
        last = next((k for k in range(left, len(known)) if not known[k]), len(known))
        used, times = list(filter(None, meshes[first:last])), times[first:last]
        if len({own.digest for own in used}) == 1:
            return
        left, anchor = left - first, anchor - first
        points = np.empty((len(used), *mesh.points.T.shape), mesh.points.dtype if loose else float)
        for row, own in zip(points, used, strict=True):
            row[:] = particles.matched(own.points.T.astype(row.dtype, copy=False), own, mesh)
        if loose:
            self._follow(points, times, left, anchor)
            if not (len(mesh.ids) and len(other.ids)) and len(other.points):
                _warn_of_order(other, mesh, points[left + 1] - points[left])
        elif mesh.kind != "rectilinear":
            from tsiwarp._description.rigid import RigidParts  # SciPy's graphs are slow to import

            self.rigid = RigidParts(mesh.rest or mesh, points[left : left + 2])
        self.paths = Paths(points, times, left, anchor)

    def _follow(self, points: np.ndarray, times: list[float], left: int, anchor: int) -> None:
        """Across periodic sides. A particle that will vanish, or has just appeared, keeps its speed."""
        other, behind = 2 * left + 1 - anchor, 3 * anchor - 2 * left - 1
        for axis, positions in enumerate(points.swapaxes(0, 1)):
            if period := particles.find_period(positions, times):
                turns = particles.unwrap(positions, period, anchor)
                self.wraps.append((axis, period, np.flatnonzero(turns[other])))
        if 0 <= behind < len(times) and len(gone := np.flatnonzero(np.isnan(points[other, 0]))):
            own, ahead = (
                points[anchor][:, gone],
                (times[other] - times[anchor]) / (times[anchor] - times[behind]),
            )
            points[other][:, gone] = own + ahead * (own - points[behind][:, gone])

    def at(self, t: float) -> Mesh | None:
        if not self.mesh or not (paths := self.paths):
            return self.mesh
        points = paths.at(t)
        if self.rigid:
            self.rigid.restore(points, (t - paths.start) / paths.gap)
        for axis, (start, length), index in self.wraps:
            points[axis, index] = start + (points[axis, index] - start) % length
        return self.mesh.moved_to(np.ascontiguousarray(points.T, self.mesh.points.dtype))


class Motion:
    """After snapshot `left` of a few. The cells, or the particles, are those of the `anchor`."""

    def __init__(self, meshes: Sequence[Mesh], times: list[float], left: int, anchor: int) -> None:
        self.bodies = [
            _Body([mesh.find_body(own.body) for mesh in meshes], times, left, anchor)
            for own in (meshes[anchor], *meshes[anchor].others)
        ]

    def at(self, t: float) -> Mesh:
        mesh, *others = filter(None, (body.at(t) for body in self.bodies))
        return replace(mesh, others=tuple(others)) if others else mesh


def blended(meshes: Sequence[Mesh], weights: Sequence[float]) -> Mesh:
    """The first, with a linear blend of the points of all that have its cells."""
    first, points = meshes[0], meshes[0].points.astype(float)
    for mesh, weight in zip(meshes[1:], weights[1:], strict=True):
        if mesh.topology == first.topology:
            points += weight * (mesh.points - first.points)
    return first.moved_to(points.astype(first.points.dtype))
