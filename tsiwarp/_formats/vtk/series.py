"""Snapshots that VTK reads one at a time, and the parts that they make."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tsiwarp._description.field import POSITIONS, Field
from tsiwarp._description.mesh import Mesh
from tsiwarp._errors import InputError
from tsiwarp._formats.handles import kept_open
from tsiwarp._formats.part import Part
from tsiwarp._formats.vtk.annotations import Annotations
from tsiwarp._formats.vtk.contents import Contents
from tsiwarp._formats.vtk.datasets import SUFFIXES


class Series(Protocol):
    def read(self, step: Any) -> Contents: ...


Opener = Callable[[Path], Series]
Getter = Callable[[], Contents]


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


def values_of(found: Contents, key: str) -> np.ndarray | None:
    """An array, or a vector that is made of some."""
    if key in found.arrays or key == POSITIONS:
        return found.mesh.points if key == POSITIONS else found.arrays[key].values
    if not (names := found.annotations.vectors.get(key)) or not set(names) <= set(found.arrays):
        return None
    columns = [found.arrays[name].values for name in names]
    return np.stack(columns + [0 * columns[0]] * (len(columns) == 2), 1)


def _load(get: Getter, name: str, keys: Sequence[str], _: int) -> list[np.ndarray]:
    found = get()
    values = [values_of(found, key) for key in keys]
    if lacking := [key for key, own in zip(keys, values, strict=True) if own is None]:
        raise InputError(f"The snapshot {name} lacks {', '.join(lacking)}. Choose other fields with --field.")
    return [own for own in values if own is not None]


def _mesh(get: Getter, _: int) -> Mesh:
    return get().mesh


def _template(get: Getter) -> Annotations:
    return get().annotations


def snapshot_part(
    get: Getter,
    path: Path,
    name: str,
    fields: Sequence[Field],
    kind: str,
    time: float | None,
    times_from: str,
) -> Part:
    """The `kind` is that of its mesh, or "blocks" if joining those would lose some."""
    native = (SUFFIXES | {"blocks": ".vtm"}).get(kind, ".vtu")
    return Part(
        path,
        name,
        1,
        tuple(fields),
        partial(_load, get, name if name == path.name else f"{name} of {path}"),
        None if time is None else np.array([time]),
        times_from,
        suffix=".vtk" if name.lower().endswith(".vtk") else native,
        native=native,
        template=partial(_template, get),
        mesh=partial(_mesh, get),
        unchosen=True,
    )


def kind_of(mesh: Mesh) -> str:
    """As `snapshot_part` takes it."""
    alone = len(mesh.blocks) == 1 and mesh.blocks[0].vtk_class == "vtkPolyData"
    return "blocks" if mesh.others else "polygons" if alone else mesh.kind
