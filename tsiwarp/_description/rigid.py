"""Keep the shape of a mesh's parts that turn as rigid bodies, however few snapshots show the turn."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tsiwarp._description.mesh import Mesh

LEAST_SHRINK = 1e-5  # of its radius, that a part must lose halfway along straight paths
STRAINED = 0.1  # of that loss, by which it may change its shape


def _connected(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(connected_components(links, False)[1])


@lru_cache(4)
def _pieces(mesh: Mesh) -> np.ndarray:
    firsts = mesh.connectivity[mesh.offsets[:-1].repeat(np.diff(mesh.offsets))]
    return _connected(firsts, mesh.connectivity, len(mesh.points))


def _parts(mesh: Mesh, ends: np.ndarray) -> np.ndarray:
    """Pieces are one part if they share a point in both snapshots."""
    if not (pieces := _pieces(mesh)).any():
        return pieces
    keys = np.sqrt([2, 3, 5, 7, 11, 13])[: 2 * ends.shape[1]] @ ends.reshape(-1, ends.shape[-1])
    same = np.flatnonzero(np.diff(keys[order := keys.argsort()]) == 0)
    return np.asarray(_connected(pieces[order[same]], pieces[order[same + 1]], pieces.max() + 1)[pieces])


class RigidParts:
    """Of a mesh whose points are `ends`, `(2, D, P)`, in two snapshots."""

    def __init__(self, mesh: Mesh, ends: np.ndarray) -> None:
        self._choose(np.arange(ends.shape[-1]), _parts(mesh, ends), ends)
        radii = np.sqrt((self.shapes**2).sum(1))
        shrink = self._means((radii.mean(0) - np.sqrt((self.shapes.mean(0) ** 2).sum(0)))[None])[0]
        turning = shrink > LEAST_SHRINK * self._means(radii[:1])[0]
        turning &= self._means(np.abs(radii[:1] - radii[1:]))[0] < STRAINED * shrink
        if turning.any():
            missed = np.sqrt(((self._turned(self.shapes[0], self.shapes[1]) - self.shapes[1]) ** 2).sum(0))
            turning &= self._means(missed[None])[0] < STRAINED * shrink
        self._choose(index := np.flatnonzero(turning[self.part]), self.part[index], ends)

    def _choose(self, index: np.ndarray, parts: np.ndarray, ends: np.ndarray) -> None:
        used = np.bincount(parts) > 0
        self.index, self.part = index, (used.cumsum() - 1)[parts]
        self.shapes = np.stack([own - self._means(own)[:, self.part] for own in ends[..., index]])

    def _means(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(self.part, row) for row in rows]) / np.bincount(self.part)

    def _turned(self, shape: np.ndarray, like: np.ndarray) -> np.ndarray:
        """By Kabsch's algorithm."""
        left, _, right = np.linalg.svd(np.stack([self._means(row * shape).T for row in like], 1))
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[:, None]
        turns = left @ right
        return np.asarray(
            turns[0] @ shape if len(turns) == 1 else np.einsum("pab,bp->ap", turns[self.part], shape)
        )

    def restore(self, points: np.ndarray, share: float) -> None:
        """In place, for `(D, P)` at this share of the way between the snapshots."""
        if len(self.index):
            centres = self._means(own := points[:, self.index])[:, self.part]
            first, second = (self._turned(shape, own - centres) for shape in self.shapes)
            points[:, self.index] = centres + first + share * (second - first)
