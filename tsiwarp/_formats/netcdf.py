"""NetCDF, through xarray, which applies scales and turns fill values into NaN."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._errors import InputError
from tsiwarp._formats.arrays import TIME_NAMES, array_part
from tsiwarp._formats.part import Part, Request, choose_field, require, selection
from tsiwarp._times.clock import array_seconds

NOT_SPACE = re.compile(
    r"member|ensemble|ens$|realization|number|run$|station|position|case|scenario|sample|step|lead",
    re.IGNORECASE,
)
CHANNELS = re.compile(r"(channel|band|component|colou?r|rgb)s?$", re.IGNORECASE)


def _open(path: Path) -> Any:
    require("netCDF4", "netcdf")
    return require("xarray", "netcdf").open_dataset(
        path, engine="netcdf4", decode_timedelta=False, cache=False
    )


def _load(path: Path, name: str, picks: dict[str, int], time: str | None, index: Any) -> np.ndarray:
    with _open(path) as data:
        return data[name].isel(picks | ({time: index} if time else {})).to_numpy()


def _is_time(variable: Any, name: str) -> bool:
    coordinate = variable.coords.get(name)
    marked = coordinate is not None and (
        coordinate.dtype.kind == "M"
        or coordinate.attrs.get("axis") == "T"
        or coordinate.attrs.get("standard_name") == "time"
    )
    return marked or name.lower() in TIME_NAMES or name.lower().startswith("time")


def _seconds(values: np.ndarray) -> tuple[np.ndarray, bool]:
    if values.dtype.kind == "M":
        return array_seconds(values), True
    if values.dtype == object:  # a model's calendar, which has no Unix time
        return np.array([(value - type(value)(1970, 1, 1)).total_seconds() for value in values]), False
    return values.astype(float), False


def open_parts(path: Path, request: Request) -> list[Part]:
    with _open(path) as data:
        fields = [
            str(name)
            for name, variable in data.data_vars.items()
            if variable.ndim > request.alone and not re.search("bnds|bounds", name)
        ]
        name = choose_field(path, fields, request.field)
        picks = selection(path, dict(data[name].sizes), request)
        variable = data[name].isel(picks)
        time = request.time_axis or next((dim for dim in variable.dims if _is_time(variable, dim)), None)
        if (time or request.alone) and time not in variable.dims:
            raise InputError(
                f"{name!r} in {path} has no time axis. Name one with --time-axis: {', '.join(variable.dims)}."
            )
        picks |= {dim: 0 for dim, size in variable.sizes.items() if size == 1 and dim != time}
        dims = [dim for dim in variable.dims if dim != time and dim not in picks]
        channels = [dim for dim in dims if CHANNELS.match(dim)][:1]
        if (
            extra := [dim for dim in dims if NOT_SPACE.match(dim)]
            or dims[: max(len(dims) - len(channels) - 3, 0)]
        ):
            raise InputError(
                f"{name!r} in {path} has an extra axis {extra[0]}. "
                f"Choose along it with --select {extra[0]}=0."
            )
        holder = time or next(
            (str(key) for key in data.variables if _is_time(data, str(key)) and data[key].size == 1), None
        )
        times, clock = (
            _seconds(np.ravel(data[holder].to_numpy())) if holder in data.variables else (None, False)
        )
        shape = tuple(variable.sizes[dim] for dim in [*[time] * bool(time), *dims])
    part = array_part(
        path,
        path.name,
        shape,
        variable.dtype,
        bool(time),
        partial(_load, path, name, picks, time),
        times=times,
        times_from=f"the time coordinate {holder!r}",
        channel_axis=dims.index(channels[0]) + 1 if channels else None,
    )
    return [replace(part, layout=replace(part.layout, clock=clock))]
