"""Read a tree of arrays by the CF conventions. NetCDF, Zarr and GRIB share this."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tsiwarp._description.coding import Coding
from tsiwarp._description.description import Template
from tsiwarp._description.field import MAX_FRAMES, Field, Rule
from tsiwarp._description.recognition import NOT_SPACE, spans_globe, split_dimensions
from tsiwarp._errors import InputError, warn
from tsiwarp._formats.part import Part, Request, choose_fields, selection
from tsiwarp._formats.plain import TIME_NAMES
from tsiwarp._formats.tree import Slot, Tree, Variable, declared_codes, held_dtype, numbers, text
from tsiwarp._times.calendar import REAL, Clock
from tsiwarp._times.units import TimeCoding

WRF_TIMES = "Times"
# What NetCDF leaves in cells that were never written. Bytes have no such value.
DEFAULT_FILL = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


class Store(Protocol):
    flavour: str  # netCDF4's name for the file's format

    def tree(self) -> Tree:
        """Without values."""

    def fetch(self, variable: str, index: Any) -> np.ndarray:
        """As stored."""


Opener = Callable[[Path], AbstractContextManager[Store]]


@dataclass(frozen=True)
class Dataset(Template):
    format = "netcdf"
    tree: Tree
    slots: dict[str, Slot]  # by the fields' keys
    time_dimension: str  # empty where each file is one frame without one
    time_variable: str
    flavour: str

    def meaning(self) -> str:
        return "the coordinates and attributes"


def time_coding(variable: Variable) -> TimeCoding | None:
    return TimeCoding.of(text(variable.attributes, "units"), text(variable.attributes, "calendar"))


def is_date(variable: Variable) -> bool:
    return bool(re.search(r"\ssince\s|^day as ", text(variable.attributes, "units"), re.IGNORECASE))


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _time_rank(name: str, variable: Variable) -> int:
    """How surely a variable holds the frames' times; 0 if it does not."""
    role, coordinate = text(variable.attributes, "standard_name"), variable.dimensions == (_leaf(name),)
    if _leaf(name) == WRF_TIMES and np.dtype(variable.dtype).kind == "S":
        return 5
    if np.dtype(variable.dtype).kind not in "uif" or re.search("bnds|bounds", name):
        return 0
    if is_date(variable):
        return 3 if "reference" in role else 4 + 2 * coordinate + 3 * (role == "time")
    marked = role == "time" or text(variable.attributes, "axis") == "T"
    named = _leaf(name).lower() in TIME_NAMES and (coordinate or name != "T")
    return 1 + coordinate if marked or named or (coordinate and _is_time_name(_leaf(name))) else 0


def _is_time_name(dimension: str) -> bool:
    return dimension.lower() in TIME_NAMES or dimension.lower().startswith("time")


def _load(
    opener: Opener, path: Path, slots: dict[str, Slot], keys: Sequence[str], index: int
) -> list[np.ndarray]:
    with opener(path) as store:
        return [store.fetch(slots[key].variable, slots[key].index(index)) for key in keys]


class _Reader:
    def __init__(self, path: Path, request: Request, store: Store) -> None:
        self.path, self.request, self.store, self.tree = path, request, store, store.tree()
        self.variables = variables = self.tree.variables
        self.sizes = {d: n for v in variables.values() for d, n in zip(v.dimensions, v.shape, strict=True)}
        self.picks = selection(path, self.sizes, request)
        named = {
            word
            for variable in variables.values()
            for attribute in ("coordinates", "bounds", "climatology", "grid_mapping")
            for word in text(variable.attributes, attribute).split()
        }
        self.data = [
            name
            for name, variable in variables.items()
            if variable.shape
            and np.dtype(variable.dtype).kind in "buif"
            and variable.dimensions != (_leaf(name),)
            and (name in request.fields or not (_leaf(name) in named or re.search("bnds|bounds", name)))
        ]
        self.time = self._time_dimension(choose_fields(path, self.data, request))

    def free(self, variable: Variable) -> list[str]:
        """The dimensions along which it varies."""
        free = [d for d in variable.dimensions if self.sizes[d] > 1 and d not in self.picks]
        return free[:-1] if np.dtype(variable.dtype).kind == "S" else free

    def _time_dimension(self, names: list[str]) -> str:
        used = Counter(d for name in names for d in self.variables[name].dimensions if d not in self.picks)
        ranks = {dimension: int(_is_time_name(dimension)) for dimension in used}
        for name, variable in self.variables.items():
            along = self.free(variable) or variable.dimensions[:1]
            if len(along) == 1 and along[0] in used and (rank := _time_rank(name, variable)):
                own = (
                    variable.dimensions == (_leaf(name),) or ranks[along[0]] or not NOT_SPACE.match(along[0])
                )
                ranks[along[0]] = max(ranks[along[0]], 1 + rank * bool(own or rank > 6))
        found = max(used, key=lambda d: (ranks[d] > 0, self.sizes[d] > 1, ranks[d], used[d]), default="")
        time = self.request.time_axis or (found if ranks.get(found) else "")
        if (time or self.request.alone) and time not in used:
            raise InputError(
                f"{names[0]!r} in {self.path} has no time axis{f' {time}' * bool(time)}. "
                f"Name one with --time-axis: {', '.join(used)}."
            )
        return time

    def index(self, variable: Variable) -> tuple[slice, ...]:
        """Of what the user's selection leaves."""
        return tuple(
            slice(self.picks[d], self.picks[d] + 1) if d in self.picks else slice(None)
            for d in variable.dimensions
        )

    def time_variable(self) -> str:
        def rank(name: str) -> int:
            variable = self.variables[name]
            along = set(self.free(variable)) == ({self.time} if self.sizes.get(self.time, 1) > 1 else set())
            chosen = variable.dimensions == (_leaf(name),) == (self.time,)
            return along * (_time_rank(name, variable) or chosen * (np.dtype(variable.dtype).kind in "uif"))

        best = max(self.variables, key=rank)
        return best if rank(best) else ""

    def times(self, name: str) -> tuple[np.ndarray, Clock]:
        variable = self.variables[name]
        stored = self.store.fetch(name, self.index(variable))
        if stored.dtype.kind == "S":
            rows = stored.reshape(self.sizes.get(self.time, 1), -1)
            stamps = [REAL.parse(row.tobytes().decode().strip("\0 ").replace("_", "T")) for row in rows]
            return np.array(stamps, float), REAL
        coding = self.field(name, (), "linear").coding
        values = (
            stored if np.dtype(variable.dtype).kind == "f" and coding.scale == 1 else stored.astype(float)
        )
        values = coding.decode(stored, values.dtype.name, None).ravel()
        if not np.isfinite(values).all():
            return values, Clock()
        if clock := time_coding(variable):
            return clock.decode(values), clock.clock
        if is_date(variable):
            units = text(variable.attributes, "units")
            warn(
                f"The time units {units!r} in {self.path.name} are not known, so its times are plain numbers."
            )
        return values, Clock()

    def field(self, name: str, shape: tuple[int, ...], rule: Rule) -> Field:
        variable = self.variables[name]
        attributes, dtype = variable.attributes, held_dtype(variable.dtype)
        if np.dtype(dtype).kind not in "uif":
            return Field(
                shape, dtype, certain=True, name=name, rule="label" if rule == "amount" else "nearest"
            )
        if text(attributes, "_Unsigned").lower() == "true" and dtype.startswith("int"):
            dtype = f"u{dtype}"
        coding = declared_codes(attributes, dtype)
        packing = [
            np.ravel(attributes[key]) for key in ("scale_factor", "add_offset") if numbers(attributes, key)
        ]
        if dtype.startswith("float"):
            unpacked: str | None = dtype
        else:  # as xarray chooses
            narrow = np.dtype(dtype).itemsize <= 2 and all(value.dtype == np.float32 for value in packing)
            unpacked = ("float32" if narrow else "float64") if packing or coding != Coding() else None
        if (
            "_FillValue" not in attributes
            and dtype == variable.dtype
            and self.store.flavour.startswith("NETCDF")
        ):
            coding = replace(
                coding, missing=(*coding.missing, *([DEFAULT_FILL[dtype]] if dtype in DEFAULT_FILL else []))
            )
        scale, offset = (
            [*numbers(attributes, "scale_factor"), 1][0],
            [*numbers(attributes, "add_offset"), 0][0],
        )
        if (
            any(key.startswith("flag_") for key in attributes)
            and not packing
            and not text(attributes, "units").strip("1")
        ):
            rule = "label" if rule == "amount" else "nearest"
        elif (
            rule == "linear"
            and not unpacked
            and not text(attributes, "units")
            and not re.search("bnds|bounds", name)
        ):
            rule = "nearest"  # a counter or a code
        coding = replace(coding, scale=scale, offset=offset, unpacked=unpacked)
        return Field(
            shape, dtype, certain=True, name=name, units=text(attributes, "units"), coding=coding, rule=rule
        )

    def _periodic(self, dimension: str) -> bool:
        name = next(
            (n for n, v in self.variables.items() if v.dimensions == (dimension,) == (_leaf(n),)), None
        )
        return name is not None and spans_globe(
            dimension,
            {key: text(self.variables[name].attributes, key) for key in ("units", "standard_name")},
            self.store.fetch(name, ...),
        )

    def space(self, name: str) -> tuple[list[str], list[str]]:
        """A variable's dimensions within a frame, and the extra ones, each index of which moves by itself."""
        free = [dimension for dimension in self.free(self.variables[name]) if dimension != self.time]
        kept = split_dimensions(free)[0]
        return kept, [dimension for dimension in free if dimension not in kept]

    def slot(self, name: str, fixed: dict[str, int]) -> Slot:
        dimensions = self.variables[name].dimensions
        picks = tuple((axis, fixed[d]) for axis, d in enumerate(dimensions) if d in fixed)
        return Slot(name, dimensions.index(self.time) if self.time else None, picks)

    def moving(self, name: str) -> list[tuple[Field, Slot]]:
        kept, extra = self.space(name)
        named = split_dimensions(kept)[1]
        channel = kept.index(named) if named else None
        spatial = [d for axis, d in enumerate(kept) if axis != channel]
        field = replace(
            self.field(name, tuple(self.sizes[d] for d in kept), "amount"),
            channel_axis=channel,
            periodic=tuple(axis for axis, d in enumerate(spatial) if self._periodic(d)),
        )
        fixed = {
            d: 0 for d in self.variables[name].dimensions if d != self.time and d not in kept
        } | self.picks
        members = [
            tuple(zip(extra, place, strict=True)) for place in product(*(range(self.sizes[d]) for d in extra))
        ]
        return [(replace(field, member=member), self.slot(name, fixed | dict(member))) for member in members]

    def accompanying(self, name: str) -> tuple[Field, Slot]:
        slot = self.slot(name, self.picks)
        return self.field(name, slot.frame_shape(self.variables[name].shape), "linear"), slot

    def fields(self, clock: str) -> tuple[list[tuple[Field, Slot]], list[str]]:
        """Those that are read, and the names of all that move."""
        changing = [name for name, v in self.variables.items() if not self.time or self.time in v.dimensions]
        names = [name for name in self.data if name in changing and self.space(name)[0]]
        for name in choose_fields(self.path, self.data, self.request):
            if name not in names and (self.request.fields or not names):
                extra = self.space(name)[1] if name in changing else []
                cause = (
                    f"has only the axis {extra[0]}, which is not space"
                    if extra
                    else "does not vary in both space and time"
                )
                raise InputError(f"{name!r} in {self.path} {cause}. Choose another with --field.")
        found = [
            entry for name in choose_fields(self.path, names, self.request) for entry in self.moving(name)
        ]
        others = [name for name in changing if name not in names and name != clock]
        others = [name for name in others if self.time or is_date(self.variables[name])]
        return found + [self.accompanying(name) for name in others], names


def _template(opener: Opener, path: Path, request: Request) -> Dataset:
    with opener(path) as store:
        reader = _Reader(path, request, store)
        tree, clock = reader.tree, reader.time_variable()
        found, moving = reader.fields(clock)
        slots = {}
        for field, slot in found:
            dimensions = tree.variables[slot.variable].dimensions
            picks = tuple((axis, 0 if dimensions[axis] in reader.picks else at) for axis, at in slot.picks)
            slots[field.key] = replace(slot, picks=picks)
        changing, variables = {clock, *(slot.variable for slot in slots.values())}, {}
        for name, variable in tree.variables.items():
            sizes = zip(variable.dimensions, variable.shape, strict=True)
            shape = tuple(1 if dimension in reader.picks else size for dimension, size in sizes)
            if name in changing:
                variables[name] = replace(variable, shape=shape)
            elif name in reader.data and any(
                _is_time_name(d) and d != reader.time for d in reader.free(variable)
            ):
                tree.left_out += [] if request.fields else [f"{name}, which has another time axis"]
            elif name not in moving:
                variables[name] = replace(
                    variable, shape=shape, values=store.fetch(name, reader.index(variable))
                )
        for group in tree.groups.values():
            group.dimensions |= {dimension: 1 for dimension in reader.picks if dimension in group.dimensions}
        return Dataset(replace(tree, variables=variables), slots, reader.time, clock, store.flavour)


def open_dataset(opener: Opener, path: Path, request: Request, native: str = ".nc") -> Part:
    with opener(path) as store:
        reader = _Reader(path, request, store)
        if (count := reader.sizes.get(reader.time, 1)) > MAX_FRAMES:
            raise InputError(f"{path} has {count:,} frames, above the limit of {MAX_FRAMES:,}. Split it.")
        name = reader.time_variable()
        found, moving = reader.fields(name)
        times, clock = reader.times(name) if name and count else (None, Clock())
    return Part(
        path,
        path.name,
        count,
        tuple(field for field, _ in found),
        partial(_load, opener, path, {field.key: slot for field, slot in found}),
        times,
        f"the time coordinate {name!r}",
        clock,
        native=native,
        template=partial(_template, opener, path, request),
        among_others=len(moving) > 1,
    )
