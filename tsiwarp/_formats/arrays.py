"""NumPy's `.npy` and `.npz`, and what all formats of plain arrays share. Nothing is unpickled."""

import zipfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tsiwarp._errors import InputError
from tsiwarp._formats.layout import Layout, check_size
from tsiwarp._formats.output import Output
from tsiwarp._formats.part import Part, Request, choose_field, kept_open

TIME_NAMES = ("time", "times", "t", "timestamps")
Header = tuple[tuple[int, ...], bool, np.dtype]


def array_part(
    path: Path,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    stacked: bool,
    load: Callable[[Any], np.ndarray],
    **more: Any,
) -> Part:
    """`load` takes an index along the first axis, or `()` for the whole array."""
    if dtype.kind not in "buif":
        raise InputError(
            f"{path} holds {dtype}, but frames are real numbers, and objects are never unpickled. "
            "Save a numeric array."
        )
    if len(shape) <= stacked:
        raise InputError(
            f"{path} holds an array of shape {shape}, but a stack of frames is (N, *spatial). Give a stack, "
            "or a folder of frames."
        )
    layout = Layout(tuple(shape[stacked:]), dtype.name).with_channel_axis(more.pop("channel_axis", None))
    return Part(
        path, name, shape[0] if stacked else 1, layout, load if stacked else partial(_whole, load), **more
    )


def _whole(load: Callable[[Any], np.ndarray], _: int) -> np.ndarray:
    return load(())


def time_name(shapes: Mapping[str, tuple[int, ...]], count: int) -> str | None:
    """The array that holds `count` times, if there is one."""
    return next(
        (name for name, shape in shapes.items() if name.lower() in TIME_NAMES and prod(shape) == count), None
    )


def _header(file: IO[bytes]) -> Header:
    version = npy.read_magic(file)
    return npy.read_array_header_1_0(file) if version == (1, 0) else npy.read_array_header_2_0(file)


def _load_npy(path: Path, index: Any) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])


class _Archive:
    """Keeps a member open, as a compressed one can only be read from its start."""

    def __init__(self, path: Path) -> None:
        self.zip = zipfile.ZipFile(path)
        self.members: dict[str, tuple[IO[bytes], Header, int]] = {}

    def read(self, name: str, index: Any) -> np.ndarray:
        if name not in self.members:
            member = self.zip.open(f"{name}.npy")
            self.members[name] = member, _header(member), member.tell()
        file, (shape, fortran, dtype), start = self.members[name]
        if fortran or index == ():
            file.seek(0)
            return np.array(npy.read_array(file, allow_pickle=False)[index])
        size = prod(shape[1:]) * dtype.itemsize
        file.seek(start + index * size)
        return np.frombuffer(file.read(size), dtype).reshape(shape[1:])


def _load_npz(path: Path, name: str, index: Any) -> np.ndarray:
    with kept_open(_Archive, path) as archive:
        return archive.read(name, index)


def open_parts(path: Path, request: Request) -> list[Part]:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            shape, _, dtype = _header(file)
            part = array_part(path, path.name, shape, dtype, request.alone, partial(_load_npy, path))
            check_size(str(path), part.count, part.layout)
            if file.tell() + prod(shape) * dtype.itemsize > path.stat().st_size:
                raise ValueError("it is cut off")
        return [part]
    with zipfile.ZipFile(path) as archive:
        headers = {
            name[:-4]: _header(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")
        }
    shapes = {name: header[0] for name, header in headers.items()}
    fields = [
        name
        for name, shape in shapes.items()
        if len(shape) > request.alone and name.lower() not in TIME_NAMES
    ]
    name = choose_field(path, fields, request.field)
    more: dict[str, Any] = {}
    if clock := time_name(shapes, shapes[name][0] if request.alone else 1):
        more = {"times": _load_npz(path, clock, ()).ravel(), "times_from": f"the array {clock!r} in the file"}
    if request.alone and shapes.get("channel_axis") == ():
        more["channel_axis"] = int(_load_npz(path, "channel_axis", ()))
    return [
        array_part(
            path,
            path.name,
            shapes[name],
            headers[name][2],
            request.alone,
            partial(_load_npz, path, name),
            **more,
        )
    ]


def check(output: Output) -> None:
    """Any frames fit."""


def _stream(file: IO[bytes], frames: Iterable[np.ndarray], output: Output, stack: bool) -> None:
    layout = output.layout
    shape = (*[len(output.times)] * stack, *layout.shape)
    npy.write_array_header_1_0(
        file, {"descr": np.dtype(layout.real).str, "fortran_order": False, "shape": shape}
    )
    for frame in frames:
        values = frame.astype(layout.real)
        if layout.nodata is not None and frame.dtype == layout.dtype:
            values[
                (values == layout.nodata).all(
                    () if layout.channel_axis is None else layout.channel_axis, keepdims=True
                )
                & np.ones(values.shape, bool)
            ] = np.nan
        file.write(values.tobytes())


def write(path: Path, frames: Iterable[np.ndarray], output: Output) -> None:
    """Unrounded, with NaN for no-data."""
    if output.suffix == ".npy":
        with path.open("wb") as file:
            _stream(file, frames, output, output.stack)
        return
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("frames.npy", "w", force_zip64=True) as member:
            _stream(member, frames, output, True)
        axis = output.layout.channel_axis
        for name, values in {
            "times": output.times,
            **({} if axis is None else {"channel_axis": axis + 1}),
        }.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(values), allow_pickle=False)
