"""Exodus: a run's files for each adapted mesh and each processor, with the variables' own names."""

import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from tsiwarp._errors import InputError, require
from tsiwarp._formats.handles import library_lock
from tsiwarp._formats.vtk.contents import Contents, contents, leaves
from tsiwarp._formats.vtk.datasets import to_numpy, to_vtk
from tsiwarp._formats.vtk.library import new
from tsiwarp._formats.vtk.readers import Steps

NAME = re.compile(
    r"(.*?)(?:-s\.?(\d+))?(?:\.(\d+)\.(\d+))?"
)  # the run, its mesh, its processors and this one
GROUPS = {"NODAL": ("nod", "Point"), "ELEM_BLOCK": ("elem", "Cell"), "GLOBAL": ("glo", "Field")}
UNREAD = {"nset": "node sets", "sset": "side sets", "edge": "edges", "face": "faces"}
TENSOR_ENTRY = re.compile(r"(xx|yx|zx)$", re.IGNORECASE)
REMARKS = ("Title", "Info_Records", "QA_Records")


def _key(path: Path) -> tuple[str, int, int, int]:
    run, *numbers = NAME.fullmatch(path.name).groups()  # type: ignore[union-attr]
    mesh, count, piece = (int(number or 0) for number in numbers)
    return run, mesh, count, piece


def relatives(path: Path) -> list[Path]:
    return sorted((file for file in path.parent.iterdir() if _key(file)[0] == _key(path)[0]), key=_key)


def run_files(path: Path) -> list[list[Path]]:
    """The pieces of each mesh of the run that this file is of. Joined files outrank their pieces."""
    count, meshes = _key(path)[2], []
    for _, group in groupby(relatives(path), lambda file: _key(file)[1]):
        counts = {own: list(pieces) for own, pieces in groupby(group, lambda file: _key(file)[2])}
        own = count if count in counts else min(counts)
        if len(counts[own]) != max(own, 1):
            raise InputError(
                f"{counts[own][0].name} is one of {own} pieces of an Exodus run, but {len(counts[own])} are "
                "there. Copy them all."
            )
        meshes.append(counts[own])
    return meshes


def _variables(path: Path) -> dict[str, list[str]]:
    with library_lock(), require("netCDF4", "vtk").Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        tables = {
            name[5:-4]: own[:] for name, own in file.variables.items() if re.fullmatch(r"name_\w+_var", name)
        }
    return {
        kind: [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
        for kind, rows in tables.items()
    }


class _File(Steps):
    """VTK makes vectors of variables with similar names. They are taken apart again."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, reader := new("IOExodus.vtkExodusIIReader"))
        reader.ApplyDisplacementsOff()  # they stay a field on the undeformed mesh, as in the file
        self.variables, self.members = _variables(path), dict[tuple[str, str], list[str]]()
        for group, (kind, place) in GROUPS.items():
            reader.SetAllArrayStatus(code := getattr(reader, group), 1)
            names = iter(self.variables.get(kind, ()))
            for i in range(reader.GetNumberOfObjectArrays(code)):
                own = [next(names) for _ in range(reader.GetNumberOfObjectArrayComponents(code, i))]
                self.members[place, reader.GetObjectArrayName(code, i)] = own

    def vectors(self) -> dict[str, list[str]]:
        """Those that are real: stress_xx and stress_xy are no vector stress_x."""
        return {
            name: own
            for (place, name), own in self.members.items()
            if place != "Field" and (len(own) > 3 or (len(own) > 1 and not TENSOR_ENTRY.search(own[0])))
        }

    def blocks(self, step: int) -> list[Any]:
        found = []
        for _, given in leaves(self.data(step)):
            if given is not None:
                (block := given.NewInstance()).ShallowCopy(given)
                self._take_apart(block, step)
                found.append(block)
        return found

    def _take_apart(self, block: Any, step: int) -> None:
        for name in REMARKS:
            block.GetFieldData().RemoveArray(name)
        for (place, name), own in self.members.items():
            group = getattr(block, f"Get{place}Data")()
            if (array := group.GetArray(name)) is not None and (own != [name] or place == "Field"):
                values = to_numpy(array).reshape(array.GetNumberOfTuples(), -1)
                values = values[step : step + 1] if place == "Field" and len(values) > 1 else values
                group.RemoveArray(name)
                for title, column in zip(own, values.T, strict=False):
                    group.AddArray(to_vtk(column, title))


class Exodus:
    """A step is an index among the times of all the run's files. Where they overlap, the later counts."""

    def __init__(self, path: Path) -> None:
        self.meshes, places = run_files(path), dict[float, tuple[int, int]]()
        self.companions = [file for pieces in self.meshes for file in pieces]
        for number, pieces in enumerate(self.meshes):
            times = Steps(pieces[0], new("IOExodus.vtkExodusIIReader")).times
            places |= {time: (number, step) for step, time in enumerate(times)}
        self.times = sorted(places)
        self.places = [places[time] for time in self.times] or [(0, 0)]
        self._open: tuple[int, list[_File]] = -1, []

    def read(self, step: int) -> Contents:
        number, index = self.places[step]
        if self._open[0] != number:
            self._open = number, list(map(_File, self.meshes[number]))
        files = self._open[1]
        if any(file.times[index : index + 1] != files[0].times[index : index + 1] for file in files):
            raise ValueError("its pieces have different times")
        found = contents([block for file in files for block in file.blocks(index)], partitioned=True)
        unread = [
            f"{name} (on {UNREAD[kind]})" for kind in UNREAD for name in files[0].variables.get(kind, ())
        ]
        notes = replace(found.annotations, vectors=files[0].vectors())
        notes.left_out.extend(unread)
        return found._replace(annotations=notes)
