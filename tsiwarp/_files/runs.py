"""A sweep whose table names whole runs, such as case folders. Each counts with its last frame."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from tsiwarp._errors import InputError, note, some, warn
from tsiwarp._files.discovery import table_in
from tsiwarp._files.source import Source
from tsiwarp._formats.part import Loader, Part, Request
from tsiwarp._formats.registry import by_content, by_name, open_file
from tsiwarp._times.listing import TABLE_NAMES, Listing, as_listing
from tsiwarp._times.names import plain


def _holds_meshes(path: Path) -> bool:
    entry = by_name(path)
    return entry is not None and entry.module in ("vtk", "openfoam")


def _path(folder: Path, name: str) -> Path:
    return folder / name if (folder / name).exists() else folder / PureWindowsPath(name).as_posix()


def find_runs(source: Any, times: Any, form: str | None) -> tuple[Listing, list[Path]] | None:
    """The table and what it names, unless those are plain frames in the source's own folder."""
    source = source[0] if isinstance(source, (list, tuple)) and len(source) == 1 else source
    if not isinstance(source, (str, os.PathLike)):
        return None
    given = Path(source)
    is_table = given.is_file() and plain(given.name) in TABLE_NAMES
    if not is_table and (not given.is_dir() or by_content(given) or not os.access(given, os.R_OK)):
        return None
    folder = given.parent if is_table else given
    table = given if is_table else table_in(folder) if times is None else times
    if not isinstance(table, (str, os.PathLike)) or not os.path.isfile(table):
        return None
    try:
        listing = as_listing(
            Path(table), form, {plain(entry.name) for entry in folder.iterdir() if entry.is_dir()}
        )
    except InputError:
        return None  # the ordinary way says what is wrong, if the table is needed
    rows = [(line, name, _path(folder, name)) for line, (name,) in listing.files or []]
    found = [path for _, name, path in rows if name and path.exists()]
    whole = all(name and path.exists() for _, name, path in rows)
    if not any(
        path.is_dir() or path.parent != folder or (whole and (is_table or _holds_meshes(path)))
        for path in found
    ):
        return None
    lines: dict[Path, int] = {}
    for line, name, path in rows:
        if not name or not path.exists():
            raise InputError(
                f"{table}, line {line}: there is no {name!r} in {folder}. Correct the name, or remove the "
                "row."
            )
        if lines.setdefault(path.resolve(), line) != line:
            raise InputError(f"{table} names {name!r} on lines {lines[path.resolve()]} and {line}. Keep one.")
    return listing, found


def _load_at(load: Loader, position: int, keys: Sequence[str], index: int) -> list[np.ndarray]:
    return load(keys, position)


def _mesh_at(mesh: Callable[[int], Any], position: int, index: int) -> Any:
    return mesh(position)


def last_frames(runs: list[Path], open_folder: Callable[[Path], Source], request: Request) -> list[Part]:
    parts, counts, named_apart = [], {}, len({run.name for run in runs}) == len(runs)
    for run in runs:
        if run.is_dir() and not by_content(run):
            places = open_folder(run).places
        else:
            places = [(part, i) for part in open_file(run, request) for i in range(part.count)]
            places.sort(key=lambda place: 0 if place[0].times is None else place[0].times[place[1]])
        (part, position), counts[run] = places[-1], len(places)
        parts.append(
            replace(
                part,
                name=run.name if named_apart else str(run),
                count=1,
                load=partial(_load_at, part.load, position),
                mesh=part.mesh and partial(_mesh_at, part.mesh, position),
                times=None,
                companions=(*part.companions, *{other.path for other, _ in places}),
            )
        )
    if max(counts.values()) > 1:
        note("Each run counts with its last time.")
        if short := [run.name for run, count in counts.items() if count == 1]:
            warn(
                f"There is only one time in {some(short)}, unlike the other runs. If a run failed, remove "
                "its row."
            )
    return parts
