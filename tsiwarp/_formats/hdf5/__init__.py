"""HDF5, through h5py: stacks, numbered steps, and the ODIM and KNMI radar conventions."""

from collections.abc import Iterable
from pathlib import Path

from tsiwarp._errors import require, warn
from tsiwarp._formats.format import Format
from tsiwarp._formats.hdf5.reading import Hierarchy, open_parts
from tsiwarp._formats.hdf5.writing import write
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.part import Part, Request


class HDF5(Format):
    options = ("--field", "--select", "--time-axis")
    template = Hierarchy
    floats = True

    def holds_several(self, suffix: str) -> bool:
        return True

    def open(self, path: Path, request: Request) -> list[Part]:
        return open_parts(path, request)

    def check(self, output: Output) -> None:
        require("h5py", "hdf5")
        like = output.template(Hierarchy)
        if like and like.convention and like.time is not None and not output.description.clock.unix:
            warn(
                "The times were given as plain numbers, so the result keeps the first frame's date and time."
            )

    def write(self, path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
        write(path, snapshots, output)


FORMAT = HDF5()
