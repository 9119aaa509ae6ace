"""List all that an HDF5 file holds, through its soft and external links too."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._errors import InputError
from tsiwarp._formats.tree import TEXT, Attributes, Group, Tree, Variable

SCALE_ATTRIBUTES = (
    "DIMENSION_LIST",
    "REFERENCE_LIST",
    "_Netcdf4Dimid",
    "_Netcdf4Coordinates",
    "_NCProperties",
)


@dataclass
class Contents:
    tree: Tree
    identity: dict[str, str] = field(default_factory=dict)  # the first path of each dataset that has several
    broken: list[str] = field(default_factory=list)  # links that lead nowhere
    files: set[Path] = field(default_factory=set)  # that external links lead to


def as_plain(value: Any) -> np.ndarray | None:
    """An array without objects, or None for references and the like."""
    array = np.asarray(value)
    if not array.dtype.hasobject:
        return array
    if not all(isinstance(item, (str, bytes)) for item in array.flat):
        return None
    words = [item if isinstance(item, str) else item.decode(errors="replace") for item in array.flat]
    return np.array(words, str).reshape(array.shape)


def _attributes(item: Any, path: str, left_out: list[str]) -> Attributes:
    found = {}
    for name in item.attrs:
        if name not in SCALE_ATTRIBUTES:
            value = None
            with suppress(OSError, TypeError):
                value = as_plain(item.attrs[name])
            if value is None:
                left_out.append(f"the attribute {name} of /{path}")
            else:
                found[name] = value
    return found


def _scale(dataset: Any, axis: int) -> str:
    with suppress(RuntimeError, OSError, KeyError, AttributeError):
        if "DIMENSION_LIST" in dataset.attrs and len(dataset.dims[axis]):
            return str(dataset.dims[axis][0].name.strip("/"))
    return ""


def list_contents(h5py: Any, file: Any) -> Contents:
    contents, seen = Contents(Tree({}, {})), dict[Any, str]()
    tree, linked = contents.tree, []

    def visit(item: Any, path: str, ancestors: tuple[Any, ...]) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            if item.dtype.hasobject and not h5py.check_string_dtype(item.dtype):
                return tree.left_out.append(f"/{path}, which holds references or ragged arrays")
            contents.identity[path] = seen.setdefault(item.id, path)
            tree.variables[path] = Variable(
                tuple(_scale(item, axis) for axis in range(item.ndim)),
                item.shape,
                TEXT if item.dtype.hasobject else item.dtype.str,
                _attributes(item, path, tree.left_out),
                deflate=item.compression_opts if item.compression == "gzip" else 4 * bool(item.compression),
                shuffle=item.shuffle,
                chunks=item.chunks,
            )
        elif isinstance(item, h5py.Group) and item.id not in ancestors:
            tree.groups[path] = Group(_attributes(item, path, tree.left_out))
            for name in sorted(item):
                entry = (item, name, f"{path}/{name}".lstrip("/"), (*ancestors, item.id))
                if isinstance(item.get(name, getlink=True), h5py.HardLink):
                    visit(item[name], *entry[2:])
                else:
                    linked.append(entry)

    visit(file, "", ())
    for group, name, path, ancestors in linked:  # after the hard links, whose paths are the proper ones
        try:
            target = group[name]
        except (KeyError, RuntimeError, OSError):
            link = group.get(name, getlink=True)
            contents.broken.append(f"{path} (a link to {getattr(link, 'filename', link.path)})")
            continue
        contents.files.add(Path(target.file.filename))
        visit(target, path, ancestors)
    return contents


def files_behind(dataset: Any, path: Path) -> list[Path]:
    """The sources of a virtual dataset. HDF5 gives zeros for a missing one, or if nothing was written."""
    if not dataset.is_virtual:
        if dataset.size and not dataset.id.get_storage_size() and not dataset.external:
            raise InputError(f"{dataset.name} in {path} was created but never written. Choose another field.")
        return []
    found = []
    for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
        places = [Path(dataset.file.filename).parent / name, Path(name), path.parent / Path(name).name]
        if not (source := next((place for place in places if place.is_file()), None)):
            raise InputError(
                f"{dataset.name} in {path} takes its values from {name}, which is missing. Copy it too."
            )
        found.append(source)
    return found
