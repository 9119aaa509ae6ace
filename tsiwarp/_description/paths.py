"""Smooth paths in time through values that each keep their identity: points, and what particles carry."""

from collections.abc import Sequence
from math import prod

import numpy as np

SMOOTH = 0.65, 0.95  # the highest difference over that of two orders less: the polynomial counts, and not
CENTRED = 1.6  # a sine's fourth difference follows the second one at its centre, and a kink's is twice that
AT_ONCE = 2**14  # points; their differences should stay in the processor's cache


def _divided_difference(nodes: np.ndarray, first: int, order: int) -> np.ndarray:
    """Its weight for each node."""
    used, weights = nodes[first : first + order + 1], np.zeros(len(nodes))
    weights[first : first + order + 1] = [1 / prod(a - b for b in used if b != a) for a in used]
    return weights


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...cp,...cp->...p", vectors, vectors))


class Paths:
    """Between frame `left` and the next, of two to five frames `(K, C, P)` that may have NaN for no value.

    Where a point's differences die down, it follows the polynomial through all frames. At a jolt or in noise,
    it keeps only the curvature on which both sides agree. Without a value in the other frame of the
    interval, it keeps that of the `anchor`. The array is overwritten.
    """

    def __init__(self, values: np.ndarray, times: Sequence[float], left: int, anchor: int) -> None:
        self.start, self.gap, self.left = times[left], times[left + 1] - times[left], left
        self.nodes = (np.array(times, float) - self.start) / self.gap
        self.base, self.offsets = values[anchor].copy(), values
        values -= self.base
        absent = np.isnan(values).any(1) if np.isnan(values.sum()) else None
        if absent is not None:
            values[np.isnan(values)] = 0
        count, self._bends = len(times), np.zeros((2, len(times)))
        self.smooth, self.agreed = np.zeros((2, values.shape[-1]), values.dtype)
        if count < 3:
            return
        around = sorted({min(max(first, 0), count - 3) for first in (left - 1, left)})
        beside = around[0] + (1 if around[0] == 0 else -1) * (count > 3)
        self._bends = np.stack([_divided_difference(self.nodes, k, 2) for k in (*around, beside)[:2]])
        self._bend = self._bends[: len(around)].mean(0)
        for first in range(0, values.shape[-1], AT_ONCE):
            self._judge(slice(first, first + AT_ONCE))
        if absent is not None:
            self.smooth[absent.any(0)] = 0
            self.agreed[absent[self._bends.any(0)].any(0)] = 0

    def _combined(self, weights: np.ndarray, points: slice) -> np.ndarray:
        own = self.offsets[..., points]
        return np.asarray(np.matmul(weights.astype(own.dtype), own.swapaxes(0, 1))).swapaxes(0, 1)

    def _judge(self, points: slice) -> None:
        order, nodes = len(self.nodes) - 1, self.nodes
        lower = [_divided_difference(nodes, k, max(order - 2, 1)) for k in range(min(order, 3))]
        top = _divided_difference(nodes, 0, order) * order * (order - 1) * max(np.diff(nodes).mean(), 1) ** 2
        found = self._combined(np.stack([*self._bends, top, *lower]), points)
        found /= np.abs(found).max((0, 1)) + (tiny := np.finfo(found.dtype).tiny)
        first, second, highest, *sizes = _squares(found)
        if order == 2:  # three frames show a jolt only as a step that is far shorter than the other
            self.smooth[points] = (8 * np.sqrt(np.min(sizes, 0) / (np.max(sizes, 0) + tiny))).clip(max=1)
            return
        sizes[1] *= CENTRED**2 if order == 4 else 1
        rough = np.sqrt(highest / (np.max(sizes, 0) + 1e-12))
        self.smooth[points] = ((SMOOTH[1] - rough) / (SMOOTH[1] - SMOOTH[0])).clip(0, 1)
        self.agreed[points] = (4 * (found[0] * found[1]).sum(0) / (first + second + tiny)).clip(0, 1)

    def _weights(self, s: float) -> np.ndarray:
        """Of the line, and of what the polynomial and the curvature add to it between the frames."""
        weights, nodes = np.zeros((3, len(self.nodes))), self.nodes
        weights[0, self.left : self.left + 2] = 1 - s, s
        if 0 < s < 1 and len(nodes) > 2:
            weights[1] = [prod((s - b) / (a - b) for b in nodes if b != a) for a in nodes] - weights[0]
            weights[2] = s * (s - 1) * self._bend
        return weights

    def at(self, t: float, plain: bool = False) -> np.ndarray:
        """`(C, P)`. A `plain` path is a straight line."""
        weights, made = self._weights((t - self.start) / self.gap), self.base.copy()
        for first in range(0, made.shape[-1], AT_ONCE):
            line, curve, bend = self._combined(weights, some := slice(first, first + AT_ONCE))
            bend *= self.agreed[some]
            made[:, some] += line if plain else line + bend + self.smooth[some] * (curve - bend)
        return made

    def error(self, t: float) -> np.ndarray:
        """An estimate: by how much the two curvatures differ, and less where the polynomial counts."""
        s = (t - self.start) / self.gap
        apart = self._bends[0] - self._bends[1] * (len(self.nodes) > 3)
        if len(self.nodes) == 2:
            apart = np.array([-1.0, 1.0])
        spread = np.abs(self._combined(apart[None] * s * (1 - s), slice(None))[0])
        return np.asarray(spread * (0.45 - 0.4 * self.smooth) + 0 * self.base)
