"""One frame in a file of text: columns of values, perhaps after a column of coordinates."""

import csv
import re
from collections.abc import Iterable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from tsiwarp._errors import InputError
from tsiwarp._formats.layout import Layout
from tsiwarp._formats.output import Output
from tsiwarp._formats.part import Part, Request, choose_field
from tsiwarp._times.table import is_value, number, read_table

MOST_CHANNELS = 16  # a table with more columns, and no titles, is a picture
COORDINATE = re.compile(r"(x|pos|position|distance|coordinate)\b", re.IGNORECASE)
NO_DATA = ("", "na", "n/a", "#n/a")


def _columns(path: Path) -> tuple[list[str], np.ndarray]:
    """The titles and the values, with the coordinates first if a title names them."""
    header, rows = read_table(path, columns=True)
    width = len(rows[0].cells)
    kept = [
        i for i in range(width) if any(is_value(cells[i]) for _, cells in rows if len(cells) > i)
    ]  # not remarks
    values, needed = np.empty((len(rows), len(kept))), kept[-1] + 1 if kept else width + 1
    for row, (line, cells) in zip(values, rows, strict=True):
        if len(cells) < needed or any(map(is_value, cells[width:])):
            raise InputError(
                f"{path}, line {line} has {len(cells)} values, but the first row has {width}. "
                "Write nan for no data."
            )
        for i, cell in enumerate(cells[column] for column in kept):
            if (value := np.nan if cell.lower() in NO_DATA else number(cell)) is None:
                raise InputError(
                    f"{path}, line {line}: {cell!r} is not a number. Correct it, "
                    "or move the file away if it is no frame."
                )
            row[i] = value
    header = [header[i] for i in kept] if len(header) >= needed else []
    first = next((i for i, title in enumerate(header) if COORDINATE.match(title)), 0)
    order = [first, *(i for i in range(len(kept)) if i != first)]
    return [header[i] for i in order if header], values[:, order]


def _load(path: Path, picked: int | slice, _: int) -> np.ndarray:
    return _columns(path)[1][:, picked]


@lru_cache(1)
def _shared(coordinates: bytes) -> np.ndarray:
    """One array for all the files of a series."""
    return np.frombuffer(coordinates)


def open_parts(path: Path, request: Request) -> list[Part]:
    header, values = _columns(path)
    width, steps = values.shape[1], np.diff(values[:, 0])
    if width > MOST_CHANNELS and not header and not request.field:
        return [
            Part(
                path,
                path.name,
                1,
                Layout(values.shape, "float64", certain=True, suffix=path.suffix.lower()),
                partial(_load, path, slice(None)),
            )
        ]
    ordered = (steps > 0).all() or (steps < 0).all()
    located = int(width > 1 and bool(ordered or (header and COORDINATE.match(header[0]))))
    picked: int | slice = located if width - located == 1 else slice(located, None)
    if request.field:
        names = header if header and not request.field.isdigit() else [str(i + 1) for i in range(width)]
        picked = names.index(choose_field(path, names, request.field))
        located = 0 if picked == 0 else located
    shape = values[:, picked].shape
    layout = Layout(
        shape, "float64", 1 if len(shape) == 2 else None, certain=True, suffix=path.suffix.lower()
    )
    titles = [*header[:located], *np.ravel(np.array(header)[picked]).tolist()] if header else []
    extras = {"titles": titles} | ({"x": _shared(values[:, 0].tobytes())} if located else {})
    return [Part(path, path.name, 1, layout, partial(_load, path, picked), extras=extras)]


def check(output: Output) -> None:
    if len(output.layout.spatial) + (output.layout.channels > 1) > 2:
        raise InputError(f"Text cannot hold frames of shape {output.layout.shape}. Write .npy.")
    output.check_single()


def write(path: Path, frames: Iterable[np.ndarray], output: Output) -> None:
    (values,) = map(output.picture, frames)
    table = np.column_stack([output.extras["x"], values] if "x" in output.extras else [values])
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(
            file, delimiter={".csv": ",", ".tsv": "\t"}.get(output.suffix, " "), lineterminator="\n"
        )
        if titles := output.extras.get("titles"):
            # A spreadsheet would run a title that starts like a formula.
            writer.writerow(
                ["'" + title if title.startswith(("=", "+", "-", "@")) else title for title in titles]
            )
        writer.writerows(table.tolist())
