"""VTK's reader for each kind of file, set to give all arrays as they are stored."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.sax.saxutils import escape, unescape

from tsiwarp._errors import InputError, reading
from tsiwarp._formats.vtk.collections import pieces
from tsiwarp._formats.vtk.datasets import Contents, contents
from tsiwarp._formats.vtk.library import checked, new, time_steps

XML = {
    "u": "UnstructuredGrid",
    "p": "PolyData",
    "s": "StructuredGrid",
    "r": "RectilinearGrid",
    "i": "ImageData",
}
EXODUS = (".e", ".exo", ".ex2", ".exii")
XDMF = (".xdmf", ".xmf")
_HEAVY = re.compile(r"""(Format=["']HDF["'][^>]*>\s*)([^<]+?)(:/[^<]*<)""")


def file_reader(path: Path) -> Any:
    """For a file of one snapshot."""
    suffix = path.suffix.lower()
    if missing := [file for file in (path, *pieces(path)) if not file.is_file()]:
        raise FileNotFoundError(2, "there is no such file", str(missing[0]))
    if suffix == ".vtk":
        reader = new("IOLegacy.vtkDataSetReader")
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    elif suffix == ".vtm":
        reader = new("IOXML.vtkXMLMultiBlockDataReader")
    elif match := re.fullmatch(r"\.(p?)vt([upsri])", suffix):
        reader = new(f"IOXML.vtkXML{match[1].upper()}{XML[match[2]]}Reader")
    else:
        raise InputError(f"{path} is not one of VTK's own files, so a series cannot list it.")
    reader.SetFileName(str(path))
    return reader


class Files:
    """A step is the files of one time, with their states, so that one that was rewritten is read again."""

    def __init__(self, path: Path) -> None:
        pass

    def read(self, step: tuple[tuple[Path, int], ...]) -> Contents:
        readers = [file_reader(file) for file, _ in step]
        for reader, (file, _) in zip(readers, step, strict=True):
            with reading(file), checked():
                reader.Update()
        data = [reader.GetOutputDataObject(0) for reader in readers]
        # A file of several pieces repeats the points between them, like a parallel one.
        split = any(reader.IsA("vtkXMLPDataReader") or _has_pieces(reader) for reader in readers)
        return contents(data if data[1:] else data[0], split)


def _has_pieces(reader: Any) -> bool:
    return hasattr(reader, "GetNumberOfPieces") and reader.GetNumberOfPieces() > 1


def heavy_files(path: Path) -> list[Path]:
    names = {unescape(match[2].strip()) for match in _HEAVY.finditer(path.read_text("utf-8", "replace"))}
    return [path.parent / name for name in sorted(names)]


class Steps:
    """A file of many snapshots: XDMF, Exodus or VTKHDF. A step is an index."""

    def __init__(self, path: Path) -> None:
        if (suffix := path.suffix.lower()) in XDMF:
            self.reader, path = new("IOXdmf2.vtkXdmfReader"), self._mended(path)
        else:
            self.reader = new("IOExodus.vtkExodusIIReader" if suffix in EXODUS else "IOHDF.vtkHDFReader")
        self.reader.SetFileName(str(path))
        with checked():
            self.reader.UpdateInformation()
        if suffix in EXODUS:
            self.reader.SetAllArrayStatus(self.reader.NODAL, 1)
            self.reader.SetAllArrayStatus(self.reader.ELEM_BLOCK, 1)
            self.reader.ApplyDisplacementsOff()  # they stay a field on the undeformed mesh, as in the file
        self.times = time_steps(self.reader)

    def _mended(self, path: Path) -> Path:
        """A copy that VTK can read: some FEniCS versions misspell XInclude's namespace with https."""
        text = path.read_text("utf-8", "replace").replace(
            "https://www.w3.org/2001/XInclude", "http://www.w3.org/2001/XInclude"
        )
        if re.search(r"""<xi:include[^>]*\bhref=["'][^"']|<!ENTITY[^>]*SYSTEM""", text):
            raise InputError(
                f"{path} includes other XML files, which is not supported. Name those files instead."
            )
        for file in heavy_files(path):
            if not file.is_file():
                raise InputError(
                    f"{path} takes its mesh or its values from {file.name}, which is missing. Copy it too."
                )
            if _is_cut_off(file):
                raise InputError(f"{file} is cut off, or is still being written.")
        self.folder = TemporaryDirectory(prefix="tsiwarp-")
        copy, links = Path(self.folder.name, "series.xdmf"), dict[str, str]()

        def linked(match: re.Match[str]) -> str:
            """By a plain name beside the copy, since the library splits a path at its colons."""
            if (name := unescape(match[2].strip())) not in links:
                links[name] = f"{len(links)}.h5"
                copy.with_name(links[name]).symlink_to(path.parent / name)
            return match[1] + escape(links[name]) + match[3]

        copy.write_text(_HEAVY.sub(linked, text), "utf-8")
        return copy

    def read(self, step: int) -> Contents:
        with checked():
            self.reader.UpdateTimeStep(self.times[step]) if self.times else self.reader.Update()
        data = self.reader.GetOutputDataObject(0)
        return contents(data, partitioned=not data.IsA("vtkDataSet") or self.reader.IsA("vtkHDFReader"))


def _is_cut_off(path: Path) -> bool:
    """Whether an HDF5 file is shorter than its superblock says."""
    with path.open("rb") as file:
        head = file.read(64)
    if len(head) < 64 or not head.startswith(b"\x89HDF"):
        return len(head) < 64
    width, first = (head[13], 24 + 4 * head[8]) if head[8] < 2 else (head[9], 12)
    return int.from_bytes(head[first + 2 * width : first + 3 * width], "little") > path.stat().st_size
