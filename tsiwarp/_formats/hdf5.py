"""HDF5: one dataset with time first, or one dataset for each time step."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from posixpath import basename
from typing import Any

import numpy as np

from tsiwarp._formats.arrays import TIME_NAMES, array_part, time_name
from tsiwarp._formats.output import Output
from tsiwarp._formats.part import SOFTWARE, Part, Request, choose_field, require, selection
from tsiwarp._times.names import natural_key, pattern


def _load(path: Path, name: str, picks: tuple[Any, ...], stacked: bool, index: Any) -> np.ndarray:
    with require("h5py", "hdf5").File(path, "r") as file:
        return file[name][(index, *picks[1:]) if stacked else picks]


def _times(dataset: Any, count: int, stacked: bool) -> dict[str, Any]:
    """From the first dimension's scale, or else from a nearby dataset or attribute named like time."""
    if stacked and len(dataset.dims[0]):
        return {
            "times": dataset.dims[0][0][()],
            "times_from": f"the time coordinate {dataset.dims[0][0].name}",
        }
    for holder in (dataset.attrs, dataset.parent, dataset.parent.attrs, dataset.file, dataset.file.attrs):
        shapes = {name: np.shape(holder[name]) for name in holder if name.lower() in TIME_NAMES}
        if (name := time_name(shapes, count)) and (values := np.ravel(holder[name])).dtype.kind in "uif":
            return {"times": values, "times_from": f"the time coordinate {name!r} in the file"}
    return {}


def _part(path: Path, dataset: Any, name: str, stacked: bool, request: Request) -> Part:
    chosen = selection(
        path, {f"axis{axis}": size for axis, size in enumerate(dataset.shape) if axis >= stacked}, request
    )
    picks = tuple(chosen.get(f"axis{axis}", slice(None)) for axis in range(dataset.ndim))
    shape = tuple(size for size, pick in zip(dataset.shape, picks, strict=True) if isinstance(pick, slice))
    more = _times(dataset, shape[0] if stacked else 1, stacked)
    if (ours := dataset.attrs.get("software") == SOFTWARE) and "channel_axis" in dataset.attrs and not chosen:
        more["channel_axis"] = int(dataset.attrs["channel_axis"])
    return array_part(
        path,
        name,
        shape,
        dataset.dtype,
        stacked,
        partial(_load, path, dataset.name, picks, stacked),
        ours=ours,
        **more,
    )


def open_parts(path: Path, request: Request) -> list[Part]:
    h5py = require("h5py", "hdf5")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        names = [
            name
            for name in names
            if isinstance(file[name], h5py.Dataset) and file[name].ndim and not file[name].is_scale
        ]
        names = [name for name in names if basename(name).lower() not in TIME_NAMES]
        # Steps are numbered groups with like datasets, or numbered datasets in one group.
        series: dict[str, list[str]] = {}
        for name in sorted(names, key=natural_key):
            series.setdefault(pattern(name), []).append(name)
        fields: dict[str, list[str]] = {}
        for key, members in series.items():
            label = "/".join(
                piece for piece in members[0].split("/") if "#" not in pattern(piece)
            ) or key.replace("#", "")
            if len(members) > 2 and request.alone:
                fields[label] = members
            else:
                fields |= {name: [name] for name in members if file[name].ndim > request.alone}
        wanted = request.field and request.field.strip("/")
        if wanted and wanted not in fields:
            fields |= {wanted: [wanted]} if wanted in names else {}
            ending = [label for label in fields if basename(label) == wanted]
            wanted = ending[0] if len(ending) == 1 else wanted
        members = fields[choose_field(path, list(fields), wanted)]
        if len(members) > 1:
            return [_part(path, file[name], name, False, request) for name in members]
        stacked = request.alone or file[members[0]].attrs.get("software") == SOFTWARE
        return [_part(path, file[members[0]], path.name, stacked, request)]


def check(output: Output) -> None:
    require("h5py", "hdf5")


def write(path: Path, frames: Iterable[np.ndarray], output: Output) -> None:
    layout = output.layout
    # Through a Python file, a full disk is an ordinary error rather than a crash in the library.
    with path.open("w+b") as raw, require("h5py", "hdf5").File(raw, "w") as file:
        times = file.create_dataset("times", data=output.times)
        times.make_scale("time")
        dataset = file.create_dataset("frames", (len(output.times), *layout.shape), layout.dtype)
        dataset.dims[0].attach_scale(times)
        dataset.attrs["software"] = SOFTWARE
        if layout.channel_axis is not None:
            dataset.attrs["channel_axis"] = layout.channel_axis + 1
        for i, frame in enumerate(frames):
            dataset[i] = output.rounded(frame)
