"""A sequence's mesh at any time or parameters."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from cachetools import LRUCache

from tsiwarp._description.mesh import Mesh
from tsiwarp._description.motion import Motion, blended
from tsiwarp._model.domain import Domain
from tsiwarp._model.grid.domain import GridDomain, Place
from tsiwarp._model.scheduling import is_nearer_the_next
from tsiwarp._process import PerProcess


class Geometry:
    """It has the nearest snapshot's cells. Points follow paths along a grid's axes, one after the other."""

    def __init__(self, domain: Domain, meshes: Callable[[int], Any]) -> None:
        self.domain, self.meshes, self._lock = domain, meshes, PerProcess(threading.Lock)
        self._motions = LRUCache[tuple[Any, ...], Motion](2)

    def at(self, point: np.ndarray) -> Mesh | None:
        nearest, exact = self.domain.nearest(point)
        mesh: Mesh | None = self.meshes(nearest)
        if exact or not mesh:
            return mesh
        if isinstance(self.domain, GridDomain):
            return self._along(self.domain, point.tolist(), ())
        weights = {nearest: 0.0} | self.domain.linear_weights(point)
        return blended(list(map(self.meshes, weights)), list(weights.values()))

    def _along(self, domain: GridDomain, values: list[float], later: Place) -> Mesh:
        if not values:
            mesh: Mesh = self.meshes(int(domain.grid.index[later]))
            return mesh
        *earlier, t = values
        nodes = domain.grid.axes[len(earlier)].tolist()
        if t in nodes:
            return self._along(domain, earlier, (nodes.index(t), *later))
        span = domain.span(len(earlier), t)
        times = [nodes[i] for i in span.members]
        anchor = span.left + is_nearer_the_next(times, span.left, t)
        key = tuple(earlier), later, span.number, anchor
        with self._lock():
            motion = self._motions.get(key)
        if not motion:
            motion = Motion(
                [self._along(domain, earlier, (i, *later)) for i in span.members], times, span.left, anchor
            )
            with self._lock():
                self._motions[key] = motion
        return motion.at(t)
