"""`interp`: what xarray's method of that name does, with fronts that move."""

from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from datetime import timedelta
from itertools import product
from typing import Any

import numpy as np

from tsiwarp._core.modes import plain_torch
from tsiwarp._description.field import Field
from tsiwarp._description.recognition import is_label, spans_globe, split_dimensions
from tsiwarp._errors import InputError, require
from tsiwarp._model.building import Options, from_array
from tsiwarp._model.model import Model
from tsiwarp._model.scheduling import check_executor
from tsiwarp._times.calendar import Clock
from tsiwarp._times.stamps import array_seconds

OPTIONS = {option.name for option in fields(Options)} - {"mesh"} | {"executor", "channel_axis"}


def _model_date(value: Any, like: Any) -> Any:
    """A date in the calendar of the cftime date `like`."""
    if isinstance(value, type(like)):
        return value
    if (seconds := Clock.of(like.calendar).parse(str(value)[:26])) is None:
        raise ValueError
    return like.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0) + timedelta(
        seconds=seconds
    )


def _as_coordinate(wanted: Any, own: np.ndarray, dimension: Hashable) -> np.ndarray:
    """The queries in the coordinate's own type; dates may be typed."""
    values = np.asarray(wanted)
    try:
        if own.dtype.kind in "Mm" and values.dtype.kind != own.dtype.kind:
            if values.dtype.kind not in "UO":
                raise TypeError
            return values.astype(own.dtype.kind + "8[ns]")
        if own.dtype == object:
            return np.array([_model_date(value, own[0]) for value in values.flat]).reshape(values.shape)
        return (
            values
            if own.dtype.kind in "Mm" or values.dtype.kind in "uif"
            else values.astype(float, casting="same_kind")
        )
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"{wanted!r} does not fit the coordinate {dimension!r}, which has values like {own[0]!r}."
        ) from None


def _numbers(values: np.ndarray, origin: Any) -> np.ndarray:
    if values.dtype.kind in "Mm":
        return array_seconds(values - origin)
    return (
        np.array([(value - origin).total_seconds() for value in values]) if values.dtype == object else values
    )


class _Along:
    """Interpolates variables along one dimension."""

    def __init__(self, data: Any, dimension: Hashable, wanted: np.ndarray, options: dict[str, Any]) -> None:
        self.data, self.dimension, own = data, dimension, data[dimension].values
        self.times, self.queries = _numbers(own, own[0]), _numbers(wanted, own[0])
        self.executor, self.channel_axis = options.pop("executor", None), options.pop("channel_axis", None)
        check_executor(self.executor)
        if (snapshots := options.get("snapshots")) is not None:
            options["snapshots"] = _numbers(_as_coordinate(snapshots, own, dimension), own[0])
        self.options = Options(**options)
        slack = 1e-6 * np.ptp(self.times) / len(self.times)
        outside = (self.queries < self.times.min() - slack) | (self.queries > self.times.max() + slack)
        if outside.any() and not self.options.extrapolate:
            raise InputError(
                f"{dimension} = {wanted[outside][0]} is out of range: "
                f"the valid range is {own.min()} to {own.max()}. "
                "To go beyond it, pass extrapolate=True."
            )
        if not self.options.extrapolate:
            self.queries = np.clip(self.queries, self.times.min(), self.times.max())

    def plainly(self, variable: Any) -> Any:
        """Linear for numbers and dates, and the nearest for all else."""
        order = self.times.argsort()
        times = self.times[order]
        before = (np.searchsorted(times, self.queries, "right") - 1).clip(0, max(len(times) - 2, 0))
        after = (before + 1).clip(max=len(times) - 1)
        share = (self.queries - times[before]) / np.where(after > before, times[after] - times[before], 1)
        dated = variable.dtype == object and hasattr(variable.values.flat[0], "calendar")
        if (variable.dtype.kind not in "uifcMm" and not dated) or self._has_labels("", variable):
            return variable.isel({self.dimension: order[np.where(share > 0.5, after, before)]})
        first, second = (variable.isel({self.dimension: order[index]}).values for index in (before, after))
        share = share.reshape([-1 if name == self.dimension else 1 for name in variable.dims])
        if variable.dtype.kind in "ui":
            first, second = first.astype(float), second.astype(float)
        values = np.where(share == 0, first, np.where(share == 1, second, first + (second - first) * share))
        return type(variable.to_base_variable())(
            variable.dims, values, variable.attrs, self._encoding(variable, values)
        )

    def _encoding(self, variable: Any, values: np.ndarray) -> dict[str, Any]:
        """Without what describes the old shape, or a type that cannot hold the new values."""
        stale = {"chunksizes", "original_shape", "chunks", "preferred_chunks", "contiguous"}
        if values.dtype.kind in "MmO" or (values.dtype.kind == "f" and variable.dtype.kind != "f"):
            stale.add("dtype")
        return {name: value for name, value in variable.encoding.items() if name not in stale}

    def _has_labels(self, name: str, variable: Any) -> bool:
        if variable.dtype == bool or (
            any(key.startswith("flag_") for key in variable.attrs) and "units" not in variable.attrs
        ):
            return True
        field = Field((), variable.dtype.name, name=name, units=str(variable.attrs.get("units", "")))
        several = len(getattr(self.data, "data_vars", ())) > 1 and bool(name)
        return variable.dtype.kind in "uif" and is_label(
            field, several, lambda: variable.isel({self.dimension: [0, -1]}).values
        )

    def moved(self, name: str, variable: Any) -> Any:
        free = [axis for axis in variable.dims if axis != self.dimension and variable.sizes[axis] > 1]
        named = None if self.channel_axis is None else variable.dims[self.channel_axis]
        kept, channel = split_dimensions(free, named)
        if not kept or variable.dtype.kind not in "buif":
            return self.plainly(variable)
        spatial, coordinates = [axis for axis in kept if axis != channel], self.data.coords
        globe = [
            axis in coordinates and spans_globe(str(axis), coordinates[axis].attrs, coordinates[axis].values)
            for axis in spatial
        ]
        labels = self._has_labels(name, variable)
        like = Field(
            (),
            "",
            certain=True,
            name=name,
            rule="label" if labels else "amount",
            periodic=tuple(np.flatnonzero(globe)),
        )
        options, mask = self.options, self.options.mask
        if hasattr(mask, "dims"):
            options = replace(
                options, mask=mask.variable.set_dims({axis: variable.sizes[axis] for axis in spatial}).values
            )
        outer = [axis for axis in variable.dims if axis != self.dimension and axis not in kept]
        ordered, stacks = variable.transpose(*outer, self.dimension, *kept), []
        for member in product(*(range(variable.sizes[axis]) for axis in outer)):
            model = from_array(
                _Lazy(ordered[member]),
                self.times,
                kept.index(channel) + 1 if channel else None,
                options,
                like,
            )
            model.check_memory()
            if self.executor:
                keys = {key for t in self.queries for key in model.lead.keys_needed(np.array([t]))}
                model.lead.prefit(keys, self.executor)
            stacks.append(Model(model)(self.queries))
        values = np.stack(stacks).reshape(*ordered.shape[: len(outer)], *stacks[0].shape)
        values = values.astype(variable.dtype) if labels else values
        return type(variable)(
            ordered.dims, values, variable.attrs, self._encoding(variable, values)
        ).transpose(*variable.dims)


class _Lazy:
    """A variable's frames, which are read or computed when a window needs them."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, index: int) -> np.ndarray:
        return np.asarray(self.variable[index].values)


def _interp_along(data: Any, dimension: Hashable, given: Any, options: dict[str, Any]) -> Any:
    xarray = require("xarray", "netcdf")
    wanted = _as_coordinate(given, data[dimension].values, dimension)
    if wanted.ndim > 1:
        raise InputError(f"{dimension} must be one value or a list of them, not of shape {wanted.shape}.")
    along, old = _Along(data, dimension, wanted.ravel(), dict(options)), data[dimension].variable
    bounds = {v.attrs.get("bounds") or v.encoding.get("bounds") for v in data.coords.variables.values()}
    encoding = {key: value for key, value in old.encoding.items() if key in ("units", "calendar")}
    coordinates = {
        name: along.plainly(variable) if dimension in variable.dims else variable
        for name, variable in data.coords.variables.items()
        if name != dimension
    } | {
        dimension: xarray.Variable(
            dimension, wanted.ravel(), old.attrs, encoding and encoding | {"dtype": "float64"}
        )
    }

    def made(name: Hashable, variable: Any) -> Any:
        if dimension not in variable.dims:
            return variable
        return along.plainly(variable) if name and name in bounds else along.moved(str(name or ""), variable)

    if isinstance(data, xarray.DataArray):
        variable = made(data.name, data.variable)
        result = xarray.DataArray(variable, coordinates, name=data.name)
        result.encoding = variable.encoding
    else:
        result = xarray.Dataset(
            {name: made(name, array.variable) for name, array in data.data_vars.items()},
            coordinates,
            data.attrs,
        )
        result.encoding = {key: value for key, value in data.encoding.items() if key == "unlimited_dims"}
    if not wanted.ndim:
        return result.isel({dimension: 0})
    if isinstance(given, xarray.DataArray) and given.dims != (dimension,):  # the result takes its dimension
        return result.isel(
            {dimension: given.copy(data=np.arange(given.size)).drop_vars(dimension, errors="ignore")}
        )
    return result


@plain_torch()
def interp(data: Any, coords: Mapping[Hashable, Any] | None = None, **options: Any) -> Any:
    """Interpolate a DataArray or a Dataset along a dimension, as `data.interp(time=...)` does.

    Coordinates, attributes and encoding are kept. Each variable, and each member of an ensemble, has its
    own motion. Flags and labels are moved and never mixed. A longitude that spans the globe is periodic.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
    coords : {dimension: values}, optional
        The new values: numbers, dates, or dates as text. A single one drops the dimension.
    **options
        The same by keyword, as in `time=[...]`, and the options of `fit`. Where xarray gives NaN for a
        value out of range, this refuses it unless `extrapolate=True`.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> fronts = xr.DataArray([np.tanh(np.arange(100) - 30 - 10 * t) for t in range(4)], dims=("time", "x"))
    >>> int(abs(interp(fronts, time=1.5)).argmin("x"))
    45
    """
    xarray = require("xarray", "netcdf")
    if not isinstance(data, (xarray.DataArray, xarray.Dataset)):
        raise InputError(
            f"interp takes an xarray DataArray or Dataset, not {type(data).__name__}. Use fit for arrays."
        )
    wanted = dict(coords or {}) | {name: options.pop(name) for name in list(options) if name in data.dims}
    options.pop("assume_sorted", None)
    unknown = [name for name in (*wanted, *options) if name not in (*data.dims, *OPTIONS)]
    if unknown or not wanted:
        cause = f"{unknown[0]!r} is neither a dimension nor an option" if unknown else "No dimension is named"
        raise InputError(f"{cause}. Give new values for one of: {', '.join(map(str, data.dims))}.")
    for dimension, values in wanted.items():
        data = _interp_along(data, dimension, values, options)
    return data
