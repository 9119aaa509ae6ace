"""The values that `interp` is asked for, in the coordinate's own type and as plain numbers."""

from collections.abc import Hashable
from datetime import timedelta
from typing import Any

import numpy as np

from tsiwarp._errors import InputError, require


def _model_date(value: Any, like: Any) -> Any:
    """A date in the calendar of the cftime date `like`."""
    if isinstance(value, type(like)):
        return value
    text = str(value)[:26].replace(" ", "T")
    return require("xarray", "netcdf").date_range(text, periods=1, calendar=like.calendar, use_cftime=True)[0]


def _as_dates(values: np.ndarray, own: np.dtype) -> np.ndarray:
    """In the coordinate's unit, or a finer one if they need it. Nanoseconds end in 2262."""
    if values.dtype.kind not in "UO" and values.size:
        raise TypeError
    pandas = require("pandas", "netcdf")
    parse = pandas.Timestamp if own.kind == "M" else pandas.Timedelta
    found = [parse(value) for value in values.ravel().tolist()]
    dates = np.array(["NaT" if value is pandas.NaT else value.to_numpy() for value in found], f"{own.kind}8")
    return (
        dates.astype(own) if np.array_equal(dates.astype(own).astype(dates.dtype), dates, True) else dates
    ).reshape(values.shape)


def in_own_type(wanted: Any, own: np.ndarray, dimension: Hashable) -> np.ndarray:
    """Dates may be typed."""
    values = np.asarray(wanted)
    try:
        if own.dtype.kind in "Mm":
            return values if values.dtype.kind == own.dtype.kind else _as_dates(values, own.dtype)
        if own.dtype == object:
            return np.array([_model_date(value, own[0]) for value in values.flat], object).reshape(
                values.shape
            )
        if own.dtype.kind not in "buif":
            raise TypeError
        return values if values.dtype.kind in "uif" else values.astype(float, casting="same_kind")
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"{wanted!r} does not fit the coordinate {dimension!r}, which has values like {own[0]!r}."
        ) from None


def as_target(given: Any, own: Any, dimension: Hashable) -> Any:
    """A Variable, from anything that xarray takes as new values."""
    xarray = require("xarray", "netcdf")
    if (
        isinstance(given, tuple)
        and len(given) > 1
        and np.ndim(given[1]) == np.size(given[0])
        and np.asarray(given[0]).dtype.kind == "U"
    ):
        given = xarray.Variable(*given)
    if isinstance(given, (xarray.DataArray, xarray.Variable)):
        return xarray.Variable(
            given.dims, in_own_type(given.values, own.values, dimension), given.attrs or own.attrs
        )
    if (values := in_own_type(given, own.values, dimension)).ndim > 1:
        raise InputError(
            f"{dimension} must be one value or a list of them, not of shape {values.shape}. "
            "Give a DataArray, which names its dimensions."
        )
    return xarray.Variable([dimension] * values.ndim, values, own.attrs)


def as_numbers(values: np.ndarray, origin: Any) -> np.ndarray:
    """Dates as seconds from the origin, with NaN for NaT."""
    if values.dtype.kind in "Mm":
        return np.asarray((values - origin) / np.timedelta64(1, "s"))
    if values.dtype == object:
        return np.reshape([(value - origin).total_seconds() for value in values.flat], values.shape)
    return values.astype(float)


def from_numbers(numbers: np.ndarray, like: np.ndarray, origin: Any) -> np.ndarray:
    if like.dtype.kind in "Mm":
        exact = origin + np.rint(numbers * 1e6).astype("m8[us]")
        return np.asarray(exact.astype(like.dtype) if (exact.astype(like.dtype) == exact).all() else exact)
    if like.dtype == object:
        return np.reshape([origin + timedelta(seconds=value) for value in numbers.flat], numbers.shape)
    return numbers
