#!/usr/bin/env python3
"""Make the rain and the droplet in `data/` from formulas. Needs the `netcdf` extra."""

from pathlib import Path

import numpy as np
import tifffile
import xarray as xr
from scipy import ndimage

DATA = Path(__file__).resolve().parents[1] / "data"


def texture(size: float, seed: int) -> np.ndarray:
    field: np.ndarray = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(256, 256)), size, mode="wrap"
    )
    return field / field.std()


def squall(times: np.ndarray) -> np.ndarray:
    """The rain rates of a squall line that crosses a radar's circle, at times in tens of minutes."""
    (y, x), cells, scans = np.indices((120, 120)), texture(3, 0) + 0.4 * texture(1.2, 1), []
    for t in times:
        up, along = y - 3 * t, x - 9 * t * (1 + (y - 60) / 400)
        line = np.exp(-np.square((along - 32 + np.square(up - 50) / 220) / 9))
        rate = (14 + 2 * t) * line * np.exp(
            0.5 * ndimage.map_coordinates(cells, [up, along], mode="wrap")
        ) - 1
        scans.append(np.where(np.hypot(y - 59.5, x - 59.5) < 60, rate.clip(0), np.nan))
    return np.array(scans)


def radar(values: np.ndarray, minutes: np.ndarray, notes: dict[str, str], title: str) -> xr.Dataset:
    times = np.datetime64("2024-05-01T15:00", "ns") + minutes * np.timedelta64(1, "m")
    return xr.Dataset(
        {"rain": (("time", "y", "x"), values, notes)},
        {"time": times} | {axis: (axis, np.arange(120) - 59.5, {"units": "km"}) for axis in "yx"},
        {"title": title, "Conventions": "CF-1.10"},
    )


def rain() -> xr.Dataset:
    notes = {"units": "mm h-1", "standard_name": "rainfall_rate"}
    return radar(squall(np.arange(6)), 10 * np.arange(6), notes, "Synthetic radar scans")


def rain_totals() -> xr.Dataset:
    notes = {"units": "mm", "standard_name": "thickness_of_rainfall_amount", "cell_methods": "time: sum"}
    totals = squall((np.arange(60) + 0.5) / 10).reshape(4, 15, 120, 120).sum(1) / 60
    data = radar(totals, 15 * np.arange(1, 5), notes, "Synthetic radar totals")
    data["time_bnds"] = ("time", "nv"), data.time.values[:, None] - np.array([15, 0], "m8[m]")
    data.time.encoding |= {"bounds": "time_bnds", "units": "minutes since 2024-05-01"}
    return data


def droplet() -> np.ndarray:
    """The shadow of a wobbling drop in flight, in a noisy camera's 12-bit counts."""
    (y, x), random, frames = np.indices((96, 224)), np.random.default_rng(0), []
    for t in range(8):
        down, across = y - 36 - 0.5 * t * t, x - 35 - 21 * t
        radius = 20 * (1 + 0.12 * np.cos(0.7 * t) * np.cos(2 * np.arctan2(down, across)))
        shadow = (1 - np.tanh(np.hypot(down, across) - radius)) / 2 - 0.7 * np.exp(
            -(down**2 + across**2) / 20
        )
        frames.append(random.poisson(3300 - 2900 * shadow) / 4 + 0.75 * (3300 - 2900 * shadow))
    return np.array(frames, np.uint16)


if __name__ == "__main__":
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1, "zlib": True}
    rain().to_netcdf(DATA / "rain.nc", encoding={"rain": packing})
    rain_totals().to_netcdf(DATA / "rain_totals.nc", encoding={"rain": packing | {"scale_factor": 0.001}})
    metadata = {"axes": "TYX", "finterval": 0.001, "unit": "um"}
    tifffile.imwrite(DATA / "droplet.tif", droplet(), imagej=True, resolution=(0.1, 0.1), metadata=metadata)
