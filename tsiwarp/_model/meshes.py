"""What a fit needs of a mesh: its space, its cells' sizes, and values that come from another."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from tsiwarp._description import particles
from tsiwarp._description.field import Field
from tsiwarp._description.mesh import Mesh
from tsiwarp._description.motion import Motion
from tsiwarp._process import lazy

if TYPE_CHECKING:
    from tsiwarp._space.mesh.space import MeshSpace


def space_as_it_lies(mesh: Mesh, location: str) -> "MeshSpace":
    from tsiwarp._space.mesh.cache import mesh_space  # SciPy's graphs are slow to import

    return mesh_space(mesh, location)


def followed(frame: Tensor, own: Mesh, mesh: Mesh, location: str) -> Tensor:
    """Each particle's own values, in the order of another snapshot."""
    return torch.from_numpy(particles.matched(frame.detach().numpy(), own, mesh, location))


def carried(frame: Tensor, own: Mesh, mesh: Mesh, field: Field) -> Tensor:
    """Values stay with their cells, points or particles if they can, and otherwise in their places."""
    if own.topology == mesh.topology:
        return frame
    if (len(own.ids) and len(mesh.ids)) or not (len(own.points) and len(mesh.points)):
        return followed(frame, own, mesh, field.location)
    (old, new), exact = (space_as_it_lies(one, field.location) for one in (own, mesh)), field.kind == "labels"
    return new.scatter(old.onto(new, old.gather(frame, exact), exact))


class _ByShape:
    """A key that is the same for equal meshes."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    def __hash__(self) -> int:
        return hash(self.mesh.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByShape) and other.mesh.digest == self.mesh.digest


@lru_cache(24)
def _volumes(key: _ByShape, location: str) -> Tensor:
    from tsiwarp._formats.vtk import sizes

    return torch.from_numpy(sizes.volumes(key.mesh, location)).double()


def volumes(mesh: Mesh | None, location: str) -> Tensor | None:
    """One and the same tensor for equal meshes. None stands for sizes that are all alike."""
    return None if mesh is None or mesh.is_cloud else _volumes(_ByShape(mesh), location)


class MovingVolumes:
    """Those of the cells of a window's result, at any time."""

    def __init__(
        self, meshes: Sequence[Mesh], times: list[float], left: int, anchor: int, location: str
    ) -> None:
        self.window, self.location = (meshes, times, left, anchor), location

    @lazy
    def _motion(self) -> Motion:
        return Motion(*self.window)

    def __call__(self, t: float) -> Tensor | None:
        return volumes(self._motion.at(t), self.location)
