"""GRIB, read only, through cfgrib. Results are written as NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from tsiwarp._errors import require, some, warn
from tsiwarp._formats.cf_reading import open_dataset
from tsiwarp._formats.format import Format
from tsiwarp._formats.handles import kept_open, library_lock
from tsiwarp._formats.labelled import XarrayStore
from tsiwarp._formats.part import Part, Request


def _datasets(path: Path) -> list[Any]:
    """One for each kind of level. No index file is written beside the user's."""
    require("xarray", "grib")
    options = {"indexpath": "", "errors": "raise"}
    return list(
        require("cfgrib", "grib").open_datasets(
            str(path), backend_kwargs=options, decode_cf=False, cache=False
        )
    )


@contextmanager
def _opened(number: int, path: Path) -> Iterator[XarrayStore]:
    with library_lock(), kept_open(_datasets, path) as datasets:
        yield XarrayStore(datasets[number])


class Grib(Format):
    options = ("--field", "--select", "--time-axis")

    def open(self, path: Path, request: Request) -> list[Part]:
        with library_lock(), kept_open(_datasets, path) as datasets:
            names = [
                [name for name, v in data.variables.items() if "GRIB_paramId" in v.attrs] for data in datasets
            ]
        if not names:
            raise ValueError("it holds no whole message")
        number = max(
            range(len(names)), key=lambda i: (len(set(request.fields) & set(names[i])), len(names[i]))
        )
        if not request.fields and (
            others := [name for i, group in enumerate(names) if i != number for name in group]
        ):
            warn(
                f"Left out {some(others)} of {path.name}, on other kinds of level. Choose them with --field."
            )
        return [open_dataset(partial(_opened, number), path, request)]


FORMAT = Grib()
