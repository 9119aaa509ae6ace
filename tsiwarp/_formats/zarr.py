"""Zarr: xarray's datasets, OME-Zarr images and plain arrays. Results are xarray's datasets."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._description.description import Description
from tsiwarp._description.field import Field
from tsiwarp._errors import InputError, require
from tsiwarp._formats import cf_writing, plain
from tsiwarp._formats.cf_reading import Dataset, open_dataset
from tsiwarp._formats.format import Format
from tsiwarp._formats.labelled import XarrayStore
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.part import Part, Request, choose_fields
from tsiwarp._formats.tree import TEXT, Attributes, Slot
from tsiwarp._times.units import duration

DIMENSIONS = "_ARRAY_DIMENSIONS"


def _root(path: Path) -> Any:
    return require("zarr", "zarr").open(path, mode="r")


@contextmanager
def _opened(path: Path) -> Iterator[XarrayStore]:
    options = {"decode_cf": False, "consolidated": False, "chunks": None}
    with require("xarray", "zarr").open_zarr(path, **options) as data:
        yield XarrayStore(data)


def _load(path: Path, slots: dict[str, Slot], keys: Sequence[str], index: int) -> list[np.ndarray]:
    return [np.asarray(_root(path / slots[key].variable)[slots[key].index(index)]) for key in keys]


def _ome_part(path: Path, image: dict[str, Any], request: Request) -> Part:
    """The finest level of an OME-Zarr image."""
    level, axes = image["datasets"][0], image.get("axes") or list("tczyx")
    labels = [axis["name"] if isinstance(axis, dict) else axis for axis in axes]
    if path.resolve() not in (inner := (path / level["path"]).resolve()).parents:
        raise ValueError("its image lies outside it")
    array = _root(inner)
    named = {name.lower(): index for name, index in (request.select or {}).items()}
    time = plain.time_axis(path, array.shape, replace(request, alone=False), (), labels)
    select = {f"axis{axis}": 0 for axis, size in enumerate(array.shape[:-2]) if size == 1 and axis != time}
    select |= {
        f"axis{labels.index(name)}" if name in labels else name: index for name, index in named.items()
    }
    field, slot = plain.array_field(
        path, level["path"], array.shape, array.dtype, time, replace(request, select=select)
    )
    kept = [label for axis, label in enumerate(labels) if axis != time and axis not in dict(slot.picks)]
    field = replace(field, name="", certain=True, channel_axis=kept.index("c") if "c" in kept else None)
    part = Part(
        path, path.name, 1 if time is None else array.shape[time], (field,), partial(_load, path, {"": slot})
    )
    changes = [*level.get("coordinateTransformations", []), *image.get("coordinateTransformations", [])]
    if time is None or not (scales := [change["scale"][time] for change in changes if "scale" in change]):
        return part
    step = np.prod(scales) * (duration(axes[time].get("unit", "s")) or 1)
    return replace(part, times=np.arange(part.count) * step, times_from="the OME-Zarr scale of time")


def _plain_part(path: Path, arrays: dict[str, Any], request: Request) -> Part:
    shapes = {name: array.shape for name, array in arrays.items()}
    clocks = plain.time_arrays(shapes, request.alone)
    counts = [int(np.prod(shapes[name])) for name in clocks]
    chosen = choose_fields(
        path, [n for n in shapes if len(shapes[n]) > request.alone and n not in clocks], request
    )
    axes = {name: plain.time_axis(path, shapes[name], request, counts) for name in chosen}
    chosen = chosen if request.fields else plain.changing({name: shapes[name] for name in chosen}, axes)
    found = [plain.array_field(path, n, shapes[n], arrays[n].dtype, axes[n], request) for n in chosen]
    count = plain.common_count(path, shapes, [slot for _, slot in found])
    load = partial(_load, path, {slot.variable: slot for _, slot in found})
    part = Part(path, path.name, count, tuple(field for field, _ in found), load)
    if count not in counts:
        return part
    times, clock = plain.seconds(np.asarray(arrays[name := clocks[counts.index(count)]][...]))
    return replace(part, times=times, clock=clock, times_from=f"the array {name!r} in the store")


def _json(attributes: Attributes) -> dict[str, Any]:
    values = {
        name: value.astype(str) if value.dtype.kind == "S" else value for name, value in attributes.items()
    }
    return {name: value.tolist() for name, value in values.items() if name != "_FillValue"}


class Zarr(Format):
    options = ("--field", "--select", "--time-axis")
    template = Dataset
    floats = folder = True

    def holds_several(self, suffix: str) -> bool:
        return True

    def open(self, path: Path, request: Request) -> list[Part]:
        root = _root(path)
        if images := root.attrs.get("ome", root.attrs).get("multiscales"):
            return [_ome_part(path, images[0], request)]
        arrays = {"": root} if hasattr(root, "shape") else dict(sorted(root.arrays()))
        if not arrays:
            raise InputError(f"{path} holds no array at its top. Give the folder of one of its groups.")
        named = [
            DIMENSIONS in a.attrs or getattr(a.metadata, "dimension_names", None) for a in arrays.values()
        ]
        if "" not in arrays and any(named):
            return [open_dataset(_opened, path, request, ".zarr")]
        return [_plain_part(path, arrays, request)]

    def stored(self, field: Field, description: Description) -> Field:
        return cf_writing.stored(field, description)

    def check(self, output: Output) -> None:
        require("zarr", "zarr")

    def write(self, path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
        """In version 2 of the format, which readers of both versions open."""
        zarr, dataset = require("zarr", "zarr"), cf_writing.laid_out(output)
        root, arrays = zarr.open_group(path, mode="w", zarr_format=2), {}
        for name, group in dataset.tree.groups.items():
            (root.create_group(name) if name else root).attrs.update(_json(group.attributes))
        for name, variable in dataset.tree.variables.items():
            sizes = zip(variable.dimensions, variable.shape, strict=True)
            by_frame = tuple(1 if d == dataset.time_dimension else max(n, 1) for d, n in sizes)
            fill = variable.attributes.get("_FillValue")
            arrays[name] = root.create_array(
                name,
                shape=variable.shape,
                dtype=str if variable.dtype == TEXT else variable.dtype,
                chunks=variable.chunks or (by_frame if len(by_frame) > 1 else "auto"),
                fill_value=None if fill is None else fill.ravel()[0],
                attributes=_json(variable.attributes) | {DIMENSIONS: list(variable.dimensions)},
                config={"write_empty_chunks": True},
            )
            if variable.values is not None:
                arrays[name][...] = variable.values
        for i, snapshot in enumerate(snapshots):
            for field, values in zip(output.fields, snapshot.values, strict=True):
                slot = dataset.slots[field.key]
                arrays[slot.variable][slot.index(i)] = values.astype(arrays[slot.variable].dtype)
        zarr.consolidate_metadata(path)


FORMAT = Zarr()
