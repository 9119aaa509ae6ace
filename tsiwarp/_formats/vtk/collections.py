"""Files that list others: ParaView's `.pvd` and `.series`, and parallel and multiblock files."""

import json
import re
from collections.abc import Sequence
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from tsiwarp._errors import InputError, reading

SERIES = (".pvd", ".series", ".xdmf", ".xmf")


def _beside(path: Path, name: str) -> Path:
    """A collection that was moved may still name its files by their old places."""
    given = path.parent / name.replace("\\", "/")
    return given if given.exists() or not (path.parent / given.name).exists() else path.parent / given.name


def listed_steps(path: Path) -> dict[float, list[Path]]:
    """The files of each time. A restarted run lists a time again, and the last entry counts."""
    if path.suffix.lower() == ".series":
        entries = [(entry["time"], "", entry["name"]) for entry in json.loads(path.read_bytes())["files"]]
    else:
        # A solver that is still running has not closed the XML.
        tags = re.findall(rb"<DataSet\b[^>]*>", re.sub(rb"(?s)<!--.*?-->", b"", path.read_bytes()))
        found = [ElementTree.fromstring(tag.rstrip(b"/>") + b"/>").attrib for tag in tags]
        entries = [
            (a.get("timestep", i), a.get("part", "0") + a.get("group", "") + a.get("name", ""), a["file"])
            for i, a in enumerate(found)
        ]
    steps: dict[float, dict[str, Path]] = {}
    for time, part, name in entries:
        steps.setdefault(float(time), {})[part] = _beside(path, name)
    if not steps:
        raise InputError(f"{path} lists no files. Check it.")
    return {time: list(steps[time].values()) for time in sorted(steps)}


def pieces(path: Path) -> list[Path]:
    """The files that a parallel or multiblock file is made of."""
    if not re.fullmatch(r"\.(pvt[upsri]|vtm)", path.suffix.lower()) or not path.is_file():
        return []
    names = re.findall(r"""\b(?:Source|file)=["']([^"']+)""", path.read_text("utf-8", "replace"))
    return [path.parent / unescape(name) for name in names]


def gather(files: list[Path]) -> list[Path]:
    """A series stands for the files of its folder, and a parallel or multiblock file for its pieces."""
    series = [file for file in files if file.suffix.lower() in SERIES]
    if len(series) > 1 and not all(re.search(r"\d", file.stem) for file in series):
        raise InputError(
            f"There are several series, such as {series[0].name} and {series[1].name}. Name one of them."
        )
    covered = set[Path]()
    for file in files:
        with reading(file):
            covered.update(pieces(file))
    return series or [file for file in files if file not in covered]


def write_collection(path: Path, names: Sequence[str], times: np.ndarray) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    listing = ElementTree.SubElement(root, "Collection")
    for name, time in zip(names, times.tolist(), strict=True):
        ElementTree.SubElement(listing, "DataSet", timestep=repr(time), part="0", file=name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
