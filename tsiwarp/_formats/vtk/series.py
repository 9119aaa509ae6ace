"""Snapshots that VTK reads one at a time, and the parts that they make."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._description.mesh import Mesh
from tsiwarp._errors import InputError
from tsiwarp._formats.handles import kept_open
from tsiwarp._formats.part import Part
from tsiwarp._formats.vtk.datasets import SUFFIXES, Annotations, Contents


class Series(Protocol):
    def read(self, step: Any) -> Contents: ...


Opener = Callable[[Path], Series]


class _Cached:
    """The arrays and the mesh of a snapshot are asked for one after the other."""

    def __init__(self, path: Path, opener: Opener) -> None:
        self.series = opener(path)
        self.last: tuple[Hashable, Contents] | None = None


def snapshot(opener: Opener, path: Path, step: Hashable) -> Contents:
    with kept_open(_Cached, path, opener) as cached:
        if cached.last is None or cached.last[0] != step:
            cached.last = None
            cached.last = step, cached.series.read(step)
        found: Contents = cached.last[1]
        return found


def _load(
    opener: Opener, path: Path, step: Hashable, name: str, keys: Sequence[str], _: int
) -> list[np.ndarray]:
    arrays = snapshot(opener, path, step).arrays
    if lacking := [key for key in keys if key not in arrays]:
        raise InputError(
            f"The snapshot {name} of {path} lacks {', '.join(lacking)}. Choose other fields with --field."
        )
    return [arrays[key][1] for key in keys]


def _mesh(opener: Opener, path: Path, step: Hashable, _: int) -> Mesh:
    return snapshot(opener, path, step).mesh


def _template(opener: Opener, path: Path, step: Hashable) -> Annotations:
    return snapshot(opener, path, step).annotations


def snapshot_part(
    opener: Opener,
    path: Path,
    step: Hashable,
    name: str,
    fields: Sequence[Field],
    kind: str,
    time: float | None,
    times_from: str,
) -> Part:
    return Part(
        path,
        name,
        1,
        tuple(fields),
        partial(_load, opener, path, step, name),
        None if time is None else np.array([time]),
        times_from,
        suffix=".vtk" if name.lower().endswith(".vtk") else SUFFIXES.get(kind, ".vtu"),
        native=SUFFIXES.get(kind, ".vtu"),
        template=partial(_template, opener, path, step),
        mesh=partial(_mesh, opener, path, step),
    )
