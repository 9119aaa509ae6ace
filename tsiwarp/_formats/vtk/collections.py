"""Files that list others: ParaView's `.pvd` and `.series`, and parallel and multiblock files."""

import json
import re
from collections.abc import Sequence
from html import unescape
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from tsiwarp._errors import InputError

TELLING = ("part", "group", "name")


class Listed(NamedTuple):
    file: Path
    attributes: tuple[tuple[str, str], ...] = ()  # that tell it from the others of its time


def _beside(path: Path, name: str) -> Path:
    """A collection that was moved may still name its files by their old places."""
    given = path.parent / name.replace("\\", "/")
    return given if given.exists() or not (path.parent / given.name).exists() else path.parent / given.name


def listed_steps(path: Path) -> dict[float, list[Listed]]:
    """The files of each time. A restarted run lists a time again, and the last entry counts.

    Entries that follow each other are blocks, also without a `part`, if the list has no time with fewer.
    """
    if path.suffix.lower() == ".series":
        found = [
            {"timestep": entry["time"], "file": entry["name"]}
            for entry in json.loads(path.read_bytes())["files"]
        ]
    else:
        # A solver that is still running has not closed the XML.
        tags = re.findall(rb"<DataSet\b[^>]*>", re.sub(rb"(?s)<!--.*?-->", b"", path.read_bytes()))
        found = [ElementTree.fromstring(tag.rstrip(b"/>") + b"/>").attrib for tag in tags]
    steps: dict[float, dict[object, list[Listed]]] = {}
    for i, entry in enumerate(found):
        attributes = tuple((key, entry[key]) for key in TELLING if key in entry)
        listed = Listed(_beside(path, entry["file"]), attributes)
        part = entry.get("part", "0"), entry.get("group", ""), entry.get("name", "")
        own = steps.setdefault(float(entry.get("timestep", i)), {}).setdefault(part, [])
        own[:] = [*(other for other in own if other.file != listed.file), listed]
    if not steps:
        raise InputError(f"{path} lists no files. Check it.")
    counts = [len(own) for parts in steps.values() for own in parts.values()]
    fewest = min(counts[:-1] or counts)  # the last time may be half written
    return {time: [one for own in steps[time].values() for one in own[-fewest:]] for time in sorted(steps)}


def pieces(path: Path) -> list[Path]:
    """The files that a parallel or multiblock file is made of."""
    if not re.fullmatch(r"\.(pvt[upsri]|vtm)", path.suffix.lower()) or not path.is_file():
        return []
    names = re.findall(r"""\b(?:Source|file)=["']([^"']+)""", path.read_text("utf-8", "replace"))
    return [path.parent / unescape(name) for name in names]


def write_collection(
    path: Path, folder: Path, names: Sequence[str], times: np.ndarray, parts: Sequence[dict[str, str]] = ()
) -> None:
    """Of files in a `folder` beside it. With `parts`, it lists the blocks of each under those attributes."""
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    listing = ElementTree.SubElement(root, "Collection")
    for name, time in zip(names, times.tolist(), strict=True):
        files = pieces(folder / name) if parts else []
        apart = bool(files) and len(files) == len(parts)
        for file, attributes in zip(files, parts, strict=True) if apart else [(folder / name, {"part": "0"})]:
            own = {key: text for key, text in attributes.items() if key in TELLING}
            place = PurePosixPath(folder.name, file.relative_to(folder).as_posix())
            ElementTree.SubElement(listing, "DataSet", {"timestep": repr(time), **own, "file": str(place)})
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
