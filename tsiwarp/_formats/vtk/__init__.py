"""Meshes through VTK: its own files and series, XDMF, Exodus and VTKHDF."""

from collections.abc import Iterable
from pathlib import Path

from tsiwarp._description.description import Description
from tsiwarp._description.field import Field
from tsiwarp._formats.format import Format
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.part import Part, Request
from tsiwarp._formats.vtk import reading, writing
from tsiwarp._formats.vtk.annotations import Annotations


class Vtk(Format):
    options = ("--field",)
    template = Annotations
    floats = meshes = True

    def holds_several(self, suffix: str) -> bool:
        return True

    def holds_bodies(self, suffix: str) -> bool:
        return suffix in (".vtm", ".pvd")

    def beside(self, target: Path) -> Path | None:
        return target.with_suffix("") if target.suffix.lower() == ".vtm" else None

    def gather(self, files: list[Path]) -> list[Path]:
        return reading.gather(files)

    def open(self, path: Path, request: Request) -> list[Part]:
        return reading.open_parts(path, request)

    def stored(self, field: Field, description: Description) -> Field:
        return field.unpacked()

    def check(self, output: Output) -> None:
        writing.check(output)

    def write(self, path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
        (snapshot,) = snapshots
        writing.write(path, snapshot, output)


FORMAT = Vtk()
