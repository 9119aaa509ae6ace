"""PyVista's datasets as a sequence's parts, and a snapshot as such a dataset."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._description.description import Description
from tsiwarp._errors import InputError, require
from tsiwarp._formats import vti
from tsiwarp._formats.output import Snapshot
from tsiwarp._formats.part import Part
from tsiwarp._formats.vtk import annotations
from tsiwarp._formats.vtk.annotations import Annotations
from tsiwarp._formats.vtk.assembling import Assembly
from tsiwarp._formats.vtk.contents import Contents, contents
from tsiwarp._formats.vtk.series import kind_of, snapshot_part


def _held(found: Contents) -> Contents:
    return found


def are_pixels(datasets: Sequence[Any]) -> bool:
    """Images on one grid are, as in files."""
    images = all(own.IsA("vtkImageData") and own.n_arrays > len(own.field_data) for own in datasets)
    return images and all(vti.geometry(own) == vti.geometry(datasets[0]) for own in datasets)


def image_part(name: str, dataset: Any) -> Part:
    annotations.note_field_data(dataset, notes := Annotations())
    part, time = vti.part_in_memory(Path(name), dataset.copy()), annotations.stated_time(notes)
    return replace(part, times=None if time is None else np.array([time]))


def mesh_part(name: str, dataset: Any, first: Part | None) -> Part:
    """It shares the cells of the `first`, if they are the same."""
    try:
        found = contents(dataset, own_blocks=True)
    except ValueError as error:
        raise InputError(f"{name.capitalize()} is not a sound mesh: {error}. Mend it.") from None
    found = found._replace(mesh=found.mesh.sharing(first.mesh(0) if first and first.mesh else None))
    get, kind = partial(_held, found), kind_of(found.mesh)
    return snapshot_part(get, Path(name), name, found.fields(), kind, found.time, "the datasets")


def as_parts(datasets: Sequence[Any]) -> list[Part]:
    """They hold copies."""
    datasets, parts = list(map(require("pyvista", "vtk").wrap, datasets)), list[Part]()
    pixels = are_pixels(datasets)
    for i, dataset in enumerate(datasets):
        name, first = f"dataset {i}", parts[0] if parts else None
        parts.append(image_part(name, dataset) if pixels else mesh_part(name, dataset, first))
    return parts


def as_dataset(snapshot: Snapshot, description: Description, time: float) -> Any:
    like = description.template
    notes = (
        like.notes
        if isinstance(like, vti.Image)
        else like
        if isinstance(like, Annotations)
        else Annotations()
    )
    assembly = Assembly(description.fields, snapshot.values, notes, np.array([time]), stamped=False)
    if isinstance(like, vti.Image):
        return vti.assembled(assembly, like)
    assert snapshot.mesh
    if any(block.path for block in snapshot.mesh.blocks):
        return require("pyvista", "vtk").wrap(assembly.in_blocks(snapshot.mesh))
    return assembly.joined(snapshot.mesh)
