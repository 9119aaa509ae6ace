"""Write a time of a case. Each field's file is that of an input time, with other values."""

import gzip
import shutil
from contextlib import suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tsiwarp._errors import InputError, require, some, warn
from tsiwarp._formats.openfoam import case as files
from tsiwarp._formats.output import Neighbour, Output, Snapshot

SYMMETRIC_ORDER = [0, 3, 5, 1, 4, 2]  # from VTK's xx, yy, zz, xy, yz, xz to OpenFOAM's xx, xy, xz, yy, yz, zz


def _case(output: Output) -> files.CaseFiles:
    if not (case := output.template(files.CaseFiles)):
        raise InputError("Only frames from an OpenFOAM case can be written as one. Write a .pvd series.")
    names = [*case.fixed, *case.last, *case.pieces, *(field.name for field in output.fields)]
    if any(
        PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or "\\" in name
        for name in names
    ):
        raise InputError("The saved model names files outside its case, so it is damaged. Fit it again.")
    return case


def _foamlib() -> Any:
    try:
        return require("foamlib", "openfoam")
    except InputError as error:
        raise InputError(f"{error}. It is under the GPL. A .pvd series needs no such package.") from None


def check(output: Output) -> None:
    case = _case(output)
    _foamlib()
    if case.left_out:
        warn(
            f"The new times leave out {some(case.left_out, 12)}. "
            "OpenFOAM derives a flux again when it starts."
        )
    if not output.origin and case.moves:
        raise InputError(
            "A saved model does not hold the files of a mesh that changes. Use the case itself, "
            "or write a .pvd."
        )
    if not output.origin:
        warn(
            "A saved model holds the values on cells only, so every time gets the last one's boundary values."
        )


def pieces(output: Output) -> tuple[str, ...]:
    return _case(output).pieces


def fixed_files(output: Output) -> dict[str, np.ndarray]:
    return _case(output).fixed | {"case.foam": np.zeros(0, np.uint8)}


def time_names(times: np.ndarray) -> list[str]:
    """As OpenFOAM writes them: with six digits, or as many as it takes to hit the times."""
    step = np.diff(np.sort(times)).min() if len(times) > 1 else abs(times[0])
    for digits in range(6, 18):
        if all(abs(float(f"{t:.{digits}g}") - t) <= 1e-5 * step for t in times.tolist()):
            break
    return [f"{t:.{digits}g}" for t in times.tolist()]


def _cell_count(folder: Path, case: files.CaseFiles, piece: str) -> int:
    """Of one processor's mesh, which is in `folder` if it changes."""
    with TemporaryDirectory() as scratch:
        largest = 0
        for name in ("owner", "neighbour"):
            if not (file := files.find(folder / "polyMesh", name)):
                key = next(
                    key
                    for key in case.fixed
                    if key.removesuffix(".gz") == f"{piece}/constant/polyMesh/{name}"
                )
                (file := Path(scratch, Path(key).name)).write_bytes(case.fixed[key].data)
            largest = max(largest, int(np.max(_foamlib().FoamFile(file)[None], initial=0)))
    return largest + 1


def _dangling(folder: str, names: list[str]) -> list[str]:
    """decomposePar links to the reconstructed times, which users then delete."""
    return [name for name in names if not Path(folder, name).exists()]


def _copy_mesh(source: Path, name: str, target: Path) -> None:
    """A time's `polyMesh` holds only what has changed, so the latest of each file is gathered."""
    for time in files.time_folders(source):
        if float(time) <= float(name) and (source / time / "polyMesh").is_dir():
            shutil.copytree(
                source / time / "polyMesh",
                target / "polyMesh",
                copy_function=shutil.copyfile,
                dirs_exist_ok=True,
            )


def _boundary_values(file: Any) -> dict[str, np.ndarray]:
    found = {}
    for name, patch in file.boundary_field.items():
        with suppress(TypeError, ValueError, AttributeError, KeyError):
            value = patch["value"]
            found[name] = np.asarray(file.internal_field if isinstance(value, str) else value, float)
    return found


def _fill_in(target: Path, lists: dict[str, np.ndarray], binary: bool) -> None:
    """Put lists of scalars in the place of their names."""
    with (gzip.open if target.suffix == ".gz" else open)(target, "rb") as file:
        text = file.read()
    for name, values in lists.items():
        body = values.astype("<f8").tobytes() if binary else " ".join(map(repr, values.tolist())).encode()
        text = text.replace(name.encode(), b"nonuniform List<scalar> %d(%s)" % (len(values), body))
    target.write_bytes(gzip.compress(text) if target.suffix == ".gz" else text)


def _write_field(target: Path, values: np.ndarray, others: list[tuple[Path, float]], output: Output) -> None:
    """Values on the boundary are blended linearly with those in the `others`."""
    foamlib, short = _foamlib(), dict[str, np.ndarray]()

    def entry(value: np.ndarray) -> np.ndarray | float | str:
        if values.ndim == 1 and value.shape in ((3,), (6,), (9,)):  # foamlib takes these for one tensor
            short[name := f"$tsiwarpList{len(short)}End"] = value
            return name
        return value if value.ndim else float(value)

    with foamlib.FoamFieldFile(target) as file:
        own, binary = _boundary_values(file), file.format == "binary"
        given = [(_boundary_values(foamlib.FoamFieldFile(path)), weight) for path, weight in others]
        for name, value in own.items():
            with suppress(KeyError, ValueError):  # a patch whose size changes keeps the nearer values
                value = value + sum(weight * (other[name] - value) for other, weight in given)
            if value.size and (
                isinstance(file.boundary_field[name]["value"], str) or not np.array_equal(value, own[name])
            ):
                file.boundary_field[name]["value"] = entry(value)
        ordered = values[:, SYMMETRIC_ORDER] if values.shape[1:] == (6,) else values
        file.internal_field = entry(ordered.astype(float))
        file["FoamFile", "location"] = f'"{output.name}"'
    if short:
        _fill_in(target, short, binary)


def _patterns(
    source: Path, name: str, neighbours: tuple[Neighbour, ...], moves: bool
) -> list[tuple[Path, float]]:
    """The field's files at the neighbouring times, the one to copy first.

    The later one is the solver's own, and free of macros; on a mesh that changes it must be the nearer one.
    """
    order = neighbours if moves else sorted(neighbours, key=lambda neighbour: -float(neighbour.name))
    found = [(file, weight) for time, weight in order if (file := files.find(source / time, name))]
    later = (files.find(source / time, name) for time in files.time_folders(source)[::-1])
    return found or [(next(filter(None, later)), 1.0)]


def write(path: Path, snapshot: Snapshot, output: Output) -> None:
    case, start, nearest = _case(output), 0, snapshot.neighbours[0].name
    for piece in case.pieces:
        folder, source = path / piece / output.name, output.origin and output.origin / piece
        if source and len(snapshot.neighbours) == 1:  # an input time, which stays as it is
            shutil.copytree(source / nearest, folder, ignore=_dangling, copy_function=shutil.copyfile)
            continue
        folder.mkdir(parents=True)
        if source and case.moves:
            _copy_mesh(source, nearest, folder)
        cells = slice(start, start := start + _cell_count(folder, case, piece)) if piece else slice(None)
        for field, values in zip(output.fields, snapshot.values, strict=True):
            if not values.size:
                continue
            if source:
                (pattern, _), *others = _patterns(source, field.name, snapshot.neighbours, case.moves)
                target = Path(shutil.copyfile(pattern, folder / pattern.name))
            else:
                key = next(
                    key for key in case.last if key.removesuffix(".gz") == f"{piece}/{field.name}".lstrip("/")
                )
                (target := folder / Path(key).name).write_bytes(case.last[key].data)
                others = []
            _write_field(target, values[cells], others, output)
