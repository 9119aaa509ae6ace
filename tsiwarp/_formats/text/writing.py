"""Write a frame as a table: with the input's own header and columns, if that was a table."""

import csv
import re
from pathlib import Path

import numpy as np

from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.text.reading import STATED_TIME, TIME_KEY, Sheet
from tsiwarp._times.table import number

DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[=+@]|-(?!-)")


def _inert(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and number(cell) is None else cell


def _preamble(sheet: Sheet, delimiter: str, time: np.ndarray | None) -> list[str]:
    """The input's lines. Where columns are left out, the titles are written anew."""
    text, titles = "\n".join(sheet.preamble), [column.title for column in sheet.columns]
    if time is not None:
        text = STATED_TIME.sub(lambda match: f"{match[1]}{float(time):.15g}", text, 1)
    if not sheet.complete and any(titles):
        quoted = ", ".join(f'"{title}"' for title in titles)
        text, tecplot = re.subn(
            r"(?is)(VARIABLES\s*=).*?(?=\s*\bZONE\b|$)", lambda m: f"{m[1]} {quoted}", text, count=1
        )
        text = re.sub(r"(?im)^\s*DT\s*=.*\n?", "", text)
        lines = text.split("\n")
        at = next((i for i, line in enumerate(lines) if all(title in line for title in titles)), None)
        if not tecplot and at is not None:
            awkward = [f'"{title}"' if delimiter in title else title for title in titles]
            lines[at] = re.findall(r"^\s*[#%]*\s*", lines[at])[0] + delimiter.join(awkward)
            lines = [
                line for i, line in enumerate(lines) if i <= at or re.match(r"\s*[#%]", line)
            ]  # no row of units
        text = "\n".join(lines)
    marks = re.escape(delimiter) if delimiter != " " else "\t"
    guarded = re.compile(rf'(^|(?<=[{marks}]))( *"?)([^{marks}"]*)')
    return (
        [guarded.sub(lambda m: m[2] + _inert(m[3]), line) for line in text.split("\n")]
        if sheet.preamble
        else []
    )


def write(path: Path, snapshot: Snapshot, output: Output) -> None:
    sheet, picture = output.template(Sheet), output.picture(snapshot)
    values = {field.key: frame for field, frame in zip(output.fields, snapshot.values, strict=True)} | {
        "": picture
    }
    like = sheet and (sheet.suffix == output.suffix or not {sheet.suffix, output.suffix} & set(DELIMITERS))
    delimiter = sheet.delimiter if sheet and like else DELIMITERS.get(output.suffix, " ")
    comma = bool(sheet and like and sheet.decimal_comma and delimiter != ",")

    def shown(numbers: np.ndarray, whole: bool = False) -> list[str]:
        cells = [f"{value:.0f}" if whole and value % 1 == 0 else str(value) for value in numbers.tolist()]
        return [cell.replace(".", ",") for cell in cells] if comma else cells

    columns = (
        [shown(column) for column in picture.reshape(len(picture), -1).T]
        if not (sheet and sheet.columns)
        else []
    )
    for column in sheet.columns if sheet else ():
        assert sheet
        if column.cells is None:
            frame = values[column.key].reshape(-1, 1 if column.key else output.field.channels)
            columns.append(
                shown(frame[slice(None) if snapshot.mesh else sheet.places, column.channel], bool(column.key))
            )
        else:
            cells = column.cells.tolist()
            cells = (
                cells
                if len(cells) == (count := len(picture if snapshot.mesh else sheet.places))
                else [""] * count
            )
            given = [(cell, number(cell)) for cell in cells]
            if snapshot.mesh and column.axis is not None:  # what has not moved keeps its digits
                own = snapshot.mesh.points[:, column.axis]
                given = [
                    old if old[1] == x else (new, x)
                    for old, new, x in zip(given, shown(own), own, strict=True)
                ]
            columns.append([_inert(cell) if like or value is None else str(value) for cell, value in given])
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        if sheet and like:
            file.writelines(f"{line}\n" for line in _preamble(sheet, delimiter, values.get(TIME_KEY)))
        elif sheet and any(column.title for column in sheet.columns):
            writer.writerow([_inert(column.title) for column in sheet.columns])
        breaks = set(sheet.breaks if sheet and like else ())
        for i, row in enumerate(zip(*columns, strict=True)):
            file.write("\n" * (i in breaks))
            writer.writerow(row)
