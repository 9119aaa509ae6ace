"""Find each particle again in other snapshots, also after it has wrapped around a periodic box."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tsiwarp._description.mesh import Mesh

# The surest first. An array counts only if its numbers are whole and distinct.
ID_NAMES = [
    r"(particle|atom|point|node|body|global|unique|pedigree|orig(inal)?|vertex|mp)?(ids?|identifiers?)",
    r"[pgu]id|idp|tags?|global(node|point|particle)ids?|(particle|node)?(number|index|label)s?|node",
    r"(?!.*(cell|elem|face|proc|rank|type|mat|mol|cluster|zone|block|region|parent)).*ids?",
]
NEAR_EDGE = 0.25  # of the box; the usual step of a particle that wraps is shorter


def is_identifying(values: np.ndarray) -> bool:
    if (
        values.ndim != 1
        or values.dtype.kind not in "uif"
        or (values.dtype.kind == "f" and (values % 1).any())
    ):
        return False
    ordered = np.sort(values)
    return bool((ordered[1:] != ordered[:-1]).all())


def find_ids(arrays: Mapping[str, np.ndarray], stated: Sequence[str] = ()) -> np.ndarray:
    """Among the arrays of some particles; empty if there are none. The file itself calls the `stated` so."""
    if {"origId", "origProcId"} <= set(arrays):  # OpenFOAM counts on each processor
        arrays = {"id": arrays["origId"].astype(np.int64) + (arrays["origProcId"].astype(np.int64) << 32)}
    plain = {name: re.sub(r"[\W_]", "", name).lower() for name in arrays}
    named = (name for pattern in ID_NAMES for name in arrays if re.fullmatch(pattern, plain[name]))
    for name in (*stated, *named):
        if name in arrays and is_identifying(arrays[name]):
            return arrays[name].astype(np.int64)
    return np.zeros(0, np.int64)


def are_particles(meshes: Sequence[Mesh]) -> bool:
    """Points without cells that stay put are a field."""
    return len({mesh.digest for mesh in meshes}) > 1 and all(mesh.is_cloud for mesh in meshes)


@lru_cache(10)
def _places(own: Mesh, other: Mesh) -> np.ndarray:
    """Of each of the `other`'s points among these, or -1."""
    if not len(own.ids) or not len(other.ids):
        return np.where((index := np.arange(len(other.points))) < len(own.points), index, -1)
    (order, ids), (theirs, wanted) = own.sorted_ids, other.sorted_ids
    found, places = ids.searchsorted(wanted).clip(max=len(ids) - 1), np.empty(len(wanted), np.int64)
    places[theirs] = np.where(ids[found] == wanted, order[found], -1)
    return places


def matched(values: np.ndarray, own: Mesh, other: Mesh, location: str = "points") -> np.ndarray:
    """Floating-point `(C, P)` for the `other`'s particles, with NaN for those that are absent."""
    if own.topology == other.topology:
        return values
    places = _places(own, other)
    if location == "cells" and all(
        len(m.types) == len(m.connectivity) == len(m.points) for m in (own, other)
    ):
        cells = np.append(own.connectivity.argsort(), -1)
        places = cells[places[other.connectivity]]
    elif location == "cells":
        places = np.where((index := np.arange(len(other.types))) < len(own.types), index, -1)
    if places.min(initial=0) < 0:
        values = np.concatenate([values, np.full((len(values), 1), np.nan, values.dtype)], 1)
    return values.take(places, 1)


class Period(NamedTuple):
    start: float
    length: float


def find_period(positions: np.ndarray, times: Sequence[float]) -> Period | None:
    """Along one axis, from `(K, P)`: a few particles jump from end to end, unlike in their other steps."""
    low, high = float(np.nanmin(positions, initial=np.inf)), float(np.nanmax(positions, initial=-np.inf))
    steps, extent, gaps = np.diff(positions, axis=0), high - low, np.diff(times)[:, None]
    jumps = np.abs(steps) > extent / 2
    if not 0 < 2 * jumps.sum() < np.isfinite(steps).sum():
        return None
    steps, jumps = steps[:, (some := jumps.any(0))].astype(float), jumps[:, some]
    speeds = np.pad(np.where(jumps, np.nan, steps / gaps), ((1, 1), (0, 0)), constant_values=np.nan)
    known = np.isfinite(beside := np.stack([speeds[:-2], speeds[2:]])).sum(0)
    lengths = np.abs(steps - np.nansum(beside, 0) / known.clip(1) * gaps)[jumps]
    if extent - min(np.median(lengths), np.median(np.abs(steps[jumps]))) > NEAR_EDGE * extent:
        return None
    # The extent misses the length by the gaps at its ends. Straight paths may give it more closely.
    slack, lengths = extent / (positions.size * jumps.any(0).mean()), lengths[known[jumps] > 0]
    middle = float(np.median(lengths)) if len(lengths) else np.nan
    doubt = 2 * np.median(np.abs(lengths - middle)) / len(lengths) ** 0.5 if len(lengths) else np.inf
    length = max(middle, extent) if doubt < max(slack, (middle - extent) / 3) else extent + 2 * slack
    starts = (start for start in (0.0, -length / 2) if high - length - 4 * slack <= start <= low)
    return Period(next(starts, (low + high - length) / 2), length)


def unwrap(positions: np.ndarray, period: Period, anchor: int) -> np.ndarray:
    """In place, from the `anchor` outwards. Returns the turns of the box that are added in each frame."""
    turns = np.zeros_like(positions)
    turns[1:] = -np.nan_to_num(np.rint(np.diff(positions, axis=0) / period.length)).cumsum(0)
    turns -= turns[anchor].copy()
    positions += turns * period.length
    return turns
