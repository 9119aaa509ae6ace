"""MATLAB's `.mat`, read only: through SciPy, or through h5py from version 7.3."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from scipy import io

from tsiwarp._errors import InputError, require, warn
from tsiwarp._formats import plain
from tsiwarp._formats.format import Format
from tsiwarp._formats.handles import kept_open, library_lock
from tsiwarp._formats.part import Part, Request, choose_fields
from tsiwarp._formats.tree import Slot, text

TYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}


def _is_hdf5(path: Path) -> bool:
    return bool(io.matlab.matfile_version(str(path), appendmat=False)[0] == 2)


def _listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    if not _is_hdf5(path):
        return list(io.whosmat(str(path), appendmat=False))
    with library_lock(), require("h5py", "hdf5").File(path, "r") as file:
        arrays = {name: item for name, item in file.items() if hasattr(item, "shape")}
        return [(name, item.shape[::-1], text(item.attrs, "MATLAB_class")) for name, item in arrays.items()]


def _variables(path: Path, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Before version 7.3, a variable can only be read whole."""
    return dict(io.loadmat(str(path), appendmat=False, variable_names=names))


def _load(path: Path, slots: dict[str, Slot], keys: Sequence[str], index: int) -> list[np.ndarray]:
    if _is_hdf5(path):
        with library_lock(), require("h5py", "hdf5").File(path, "r") as file:
            frames = [file[key][slots[key].index(index)[::-1]].T for key in keys]  # stored transposed
    else:
        with kept_open(_variables, path, tuple(slots)) as variables:
            frames = [np.array(variables[key][slots[key].index(index)]) for key in keys]
    if any(frame.dtype.kind not in "buif" for frame in frames):
        raise InputError(f"{path} holds complex numbers. Save their real and imaginary parts apart.")
    return frames


def _time_axis(path: Path, shape: tuple[int, ...], request: Request, counts: list[int]) -> int | None:
    """MATLAB's habit is to put time last, and that of files written from Python to put it first."""
    if request.time_axis or not request.alone or sum(size in counts for size in shape) == 1:
        return plain.time_axis(path, shape, request, counts)
    last = shape[0] >= shape[-1] or (len(shape) > 2 and shape[0] == shape[1])
    warn(
        f"{path.name} does not say which axis of {shape} is time, so the {'last' if last else 'first'} "
        f"is taken. For the other end, pass --time-axis {0 if last else -1}."
    )
    return len(shape) - 1 if last else 0


class Matlab(Format):
    options = ("--field", "--select", "--time-axis")

    def open(self, path: Path, request: Request) -> list[Part]:
        listing = [entry for entry in _listing(path) if entry[2] in TYPES]
        shapes, types = (
            {name: shape for name, shape, _ in listing},
            {name: TYPES[c] for name, _, c in listing},
        )
        clocks = plain.time_arrays(shapes, request.alone or bool(request.time_axis))
        counts = [prod(shapes[name]) for name in clocks]
        names = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > request.alone]
        chosen = choose_fields(path, names, request)
        largest = max(chosen, key=lambda name: prod(shapes[name]))
        axis = _time_axis(path, shapes[largest], request, counts)
        axes = {name: axis and axis - len(shapes[largest]) + len(shapes[name]) for name in chosen}
        chosen = chosen if request.fields else plain.changing({name: shapes[name] for name in chosen}, axes)
        found = [
            plain.array_field(path, name, shapes[name], np.dtype(types[name]), axes[name], request)
            for name in chosen
        ]
        count = plain.common_count(path, shapes, [slot for _, slot in found])
        load = partial(_load, path, {slot.variable: slot for _, slot in found})
        part = Part(
            path, path.name, count, tuple(field for field, _ in found), load, among_others=len(names) > 1
        )
        if count not in counts:
            return [part]
        name = clocks[counts.index(count)]
        times = _load(path, {name: Slot(name, None)}, [name], 0)[0].ravel()
        return [replace(part, times=times, times_from=f"the variable {name!r} in the file")]


FORMAT = Matlab()
