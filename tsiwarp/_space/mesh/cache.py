"""A mesh is set up once in each process, whichever fields and windows lie on it."""

import threading

from cachetools import LRUCache

from tsiwarp._description.mesh import Mesh
from tsiwarp._process import PerProcess
from tsiwarp._space.mesh.sites import find_sites
from tsiwarp._space.mesh.space import MeshSpace

KEPT_SITES = 2_500_000  # in all; a mesh that changes has a space for each of a window's frames
_spaces = LRUCache[tuple[str, str], MeshSpace](
    KEPT_SITES, lambda space: min(space.size + 50_000, KEPT_SITES // 2)
)
_lock = PerProcess(threading.Lock)


def mesh_space(mesh: Mesh, location: str) -> MeshSpace:
    with _lock():
        if (key := (mesh.digest, location)) not in _spaces:
            _spaces[key] = MeshSpace(find_sites(mesh, location))
        return _spaces[key]
