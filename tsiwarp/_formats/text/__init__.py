"""One frame in a file of text: columns of values, perhaps beside columns of coordinates."""

from collections.abc import Iterable
from pathlib import Path

from tsiwarp._description.description import Description
from tsiwarp._description.field import Field
from tsiwarp._errors import InputError
from tsiwarp._formats.format import Format
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.part import Part, Request
from tsiwarp._formats.text.reading import Sheet, open_part, refuse_unnamed_nodes
from tsiwarp._formats.text.writing import write


class Text(Format):
    options = ("--field",)
    template = Sheet

    def gather(self, files: list[Path]) -> list[Path]:
        refuse_unnamed_nodes(files)
        return files

    def open(self, path: Path, request: Request) -> list[Part]:
        return [open_part(path, request)]

    def stored(self, field: Field, description: Description) -> Field:
        return field.unpacked()

    def check(self, output: Output) -> None:
        if not output.template(Sheet) and len(output.field.spatial) + (output.field.channels > 1) > 2:
            raise InputError(f"Text cannot hold frames of shape {output.field.shape}. Write .npy.")
        output.check_single()

    def write(self, path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
        (snapshot,) = snapshots
        write(path, snapshot, output)


FORMAT = Text()
