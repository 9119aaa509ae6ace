"""GRIB, read only, through cfgrib. Results are written as NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from tsiwarp._errors import InputError, require, some, warn
from tsiwarp._formats.cf.reading import open_dataset
from tsiwarp._formats.format import Format
from tsiwarp._formats.handles import kept_open, library_lock
from tsiwarp._formats.labelled import XarrayStore
from tsiwarp._formats.part import Part, Request

TIMES = ("time", "step", "valid_time")
GROUPING = ("paramId", "typeOfLevel", "stepType")


class _Variable(NamedTuple):
    name: str
    data: Any  # a dataset with it alone
    lengths: dict[int, int]  # of its periods, by their ends; in seconds from the forecast's start


def _scan(path: Path) -> dict[tuple[Any, ...], dict[int, int]]:
    """The periods of each group of messages. Of several that end together, the first counts, as in cfgrib."""
    eccodes, found = require("eccodes", "grib"), dict[tuple[Any, ...], dict[int, int]]()
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file, headers_only=True)) is not None:
            try:
                lengths = found.setdefault(tuple(eccodes.codes_get(message, key) for key in GROUPING), {})
                if eccodes.codes_get(message, "stepType") != "instant":
                    eccodes.codes_set(message, "stepUnits", "s")
                    start, end = (eccodes.codes_get(message, key, int) for key in ("startStep", "endStep"))
                    lengths.setdefault(end, end - start)
            finally:
                eccodes.codes_release(message)
    return found


def _datasets(path: Path, options: dict[str, Any], keys: dict[str, Any]) -> list[Any]:
    """One, unless the messages differ in a further way, such as their grid."""
    try:
        chosen = options | {"filter_by_keys": keys}
        return [
            require("xarray", "grib").open_dataset(
                path, engine="cfgrib", backend_kwargs=chosen, decode_cf=False, cache=False
            )
        ]
    except require("cfgrib", "grib").DatasetBuildError as error:
        if len(error.args) < 3:
            raise
        return [data for narrower in error.args[2] for data in _datasets(path, options, narrower)]


def _variables(path: Path) -> list[_Variable]:
    """The kind of level that has most comes first, and keeps its names. The index is a temporary file."""
    groups, found = _scan(path), list[_Variable]()
    kinds = [key[1:] for key in groups]
    with TemporaryDirectory(prefix="tsiwarp-") as folder:
        # An ensemble's control run is one of its members, though its data type is another.
        options = {
            "indexpath": str(Path(folder, "{short_hash}.idx")),
            "errors": "raise",
            "ignore_keys": ["dataType"],
        }
        for key in sorted(groups, key=lambda key: -kinds.count(key[1:])):
            for data in _datasets(path, options, dict(zip(GROUPING, key, strict=True))):
                own = next(
                    name for name, variable in data.variables.items() if "GRIB_paramId" in variable.attrs
                )
                names = (own, f"{own}_{key[1]}", f"{own}_{len(found)}")
                name = next(name for name in names if name not in [other.name for other in found])
                found.append(_Variable(name, data.rename({own: name}), groups[key]))
    return found


def _same(first: Any, second: Any, name: str) -> bool:
    return (name in first.variables) == (name in second.variables) and (
        name not in first.variables or first.variables[name].equals(second.variables[name])
    )


def _joined(variables: list[_Variable]) -> Any:
    """Levels and grids of one name that differ are told apart by their variable's name."""
    whole = variables[0].data.copy()
    for name, data, _ in variables[1:]:
        data, other = data.copy(), [own for own in data.variables if own != name and own in whole.variables]
        clashes = {own for own in other if not _same(data, whole, own)}
        clashes |= {d for d, size in data.sizes.items() if whole.sizes.get(d, size) != size}
        clashes |= {own for own in other if clashes & set(data.variables[own].dims)}
        data = data.rename(new := {own: f"{own}_{name}" for own in clashes})
        words = data[name].attrs.get("coordinates", "").split()
        data[name].attrs["coordinates"] = " ".join(new.get(word, word) for word in words)
        whole = whole.assign({own: v for own, v in data.variables.items() if own not in whole.variables})
    return whole


class _File:
    def __init__(self, path: Path) -> None:
        self.variables = _variables(path)
        self.joined = cache(lambda names: _joined([own for own in self.variables if own.name in names]))


@contextmanager
def _opened(names: tuple[str, ...], path: Path) -> Iterator[XarrayStore]:
    with library_lock(), kept_open(_File, path) as file:
        yield XarrayStore(file.joined(names))


def _on_same_times(variables: list[_Variable], path: Path, request: Request) -> list[_Variable]:
    """Those that were asked for, or as many as share their times."""
    if odd := next((name for name in request.fields if name not in [own.name for own in variables]), None):
        raise InputError(
            f"{path} has no field {odd!r}. Choose with --field: {some((v.name for v in variables), 30)}."
        )
    groups: list[list[_Variable]] = []
    for own in (own for own in variables if own.name in request.fields or not request.fields):
        group = next(
            (group for group in groups if all(_same(own.data, group[0].data, t) for t in TIMES)), None
        )
        group.append(own) if group else groups.append([own])
    most = max(groups, key=len)
    if others := [own.name for group in groups if group is not most for own in group]:
        if request.fields:
            raise InputError(
                f"In {path}, {others[0]} has other times than {most[0].name}. Choose one of them."
            )
        warn(
            f"Left out {some(others)} of {path.name}, at other times than the rest. Choose them with --field."
        )
    return most


def _bounds(variable: _Variable, part: Part) -> np.ndarray:
    """NaN unless the frames are a run's steps, or runs at one step."""
    steps, valid = (np.asarray(variable.data[name]) for name in TIMES[1:])
    if part.times is None or valid.size < part.count or (steps.size > 1 and valid.size != part.count):
        return np.full((part.count, 2), np.nan)
    ends = np.broadcast_to(np.rint(3600 * steps.ravel()).astype(int), part.count)
    return np.stack(
        [part.times - [variable.lengths.get(end, np.nan) for end in ends.tolist()], part.times], 1
    )


class Grib(Format):
    options = ("--field", "--select", "--time-axis")

    def open(self, path: Path, request: Request) -> list[Part]:
        with library_lock(), kept_open(_File, path) as file:
            if not (variables := file.variables):
                raise ValueError("it holds no whole message")
            chosen = _on_same_times(variables, path, request)
        part = open_dataset(partial(_opened, tuple(own.name for own in chosen)), path, request)
        bounds = {own.name: _bounds(own, part) for own in chosen if own.lengths}
        return [replace(part, bounds=bounds, among_others=len(variables) > 1)]


FORMAT = Grib()
