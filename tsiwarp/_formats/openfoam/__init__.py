"""OpenFOAM cases: read through VTK, and written through foamlib."""

from collections.abc import Iterable
from pathlib import Path

from tsiwarp._formats.format import Format
from tsiwarp._formats.openfoam import reading, writing
from tsiwarp._formats.openfoam.case import CaseFiles
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.part import Part, Request


class OpenFoam(Format):
    options = ("--field",)
    template = CaseFiles
    meshes = True

    def holds_several(self, suffix: str) -> bool:
        return True

    def open(self, path: Path, request: Request) -> list[Part]:
        return reading.open_parts(path if path.is_dir() else path.parent)

    def check(self, output: Output) -> None:
        writing.check(output)

    def write(self, path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
        """One time's folder, below `path` as it would lie below the case."""
        (snapshot,) = snapshots
        writing.write(path, snapshot, output)


FORMAT = OpenFoam()
