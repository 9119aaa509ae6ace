"""Accumulations beside an even split, the memory of a lazy `interp`, and `info` on GRIB beside xarray."""

import time
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from memory import peak_of
from tables import show

STREAM = """
import sys, dask.array as da, numpy as np, tsiwarp, xarray as xr
count, (y, x) = int(sys.argv[1]), np.indices((256, 512), np.float32)
def frames(t):
    return np.sin((x - 5 * t[:, None, None]) / 17) * np.cos(y / 23)
lazy = da.arange(count, chunks=1, dtype="f4").map_blocks(frames, new_axis=(1, 2), chunks=(1, *x.shape))
data = xr.DataArray(lazy, {"time": np.arange(count)}, ("time", "y", "x"), name="u")
tsiwarp.interp(data, time=np.arange(4 * count - 3) / 4).to_zarr(sys.argv[2], mode="w", consolidated=False)
"""


def splitting() -> None:
    import tsiwarp

    (y, x), rows = np.indices((48, 256)), []
    for widths in (0.5, 1, 2, 4):
        times = (np.arange(360) + 0.5)[:, None, None] / 72
        parts = (
            np.exp(-((x - 30 - 9.4 * widths * times) ** 2 + (y - 24) ** 2) / 32)
            .reshape(30, 12, *x.shape)
            .sum(1)
        )
        amounts = parts.reshape(5, 6, *x.shape).sum(1)
        made = tsiwarp.fit(amounts, kind="accumulation")(np.arange(1, 25) / 6)
        even = amounts[1:].repeat(6, 0) / 6
        rows.append([widths, np.abs(made - parts[6:]).mean() / np.abs(even - parts[6:]).mean()])
    show(
        "A cell's amounts in six parts",
        ["its move in a period, in widths", "error over an even split's"],
        rows,
    )


def streaming(folder: Path) -> None:
    _, few, many = (peak_of("-c", STREAM, count, folder / "a.zarr") for count in (5, 60, 600))
    show(
        "A lazy interp to Zarr, fourfold", ["frames", "peak GB", "over that at 60"], [[600, many, many / few]]
    )


def grib(path: Path) -> None:
    import eccodes

    with path.open("wb") as file:
        for number, hour, step in product(range(10), (0, 6, 12, 18), range(0, 30, 3)):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {
                "productDefinitionTemplateNumber": 1,
                "number": number,
                "dataTime": 100 * hour,
                "step": step,
            }
            eccodes.codes_set_key_vals(message, keys)
            eccodes.codes_set_values(message, np.sin(np.arange(496) / 5 - (hour + step + number) / 9))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)

    def seconds(*arguments: object) -> float:
        start = time.perf_counter()
        peak_of(*arguments)
        return time.perf_counter() - start

    load = "import sys, xarray; xarray.load_dataset(sys.argv[1], engine='cfgrib', indexpath='')"
    ratio = np.median([seconds("-m", "tsiwarp", "info", path) / seconds("-c", load, path) for _ in range(3)])
    show("GRIB with members, runs and steps", ["messages", "info, over xarray's load"], [[400, ratio]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as name:
        streaming(Path(name))  # first, since a child starts with its parent's peak
        grib(Path(name, "a.grib2"))
    splitting()
