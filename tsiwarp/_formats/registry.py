"""Which format a file has. A format's module, with its libraries, is imported only when it is met."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from tsiwarp._description.field import check_size
from tsiwarp._errors import InputError, reading
from tsiwarp._formats.format import Format
from tsiwarp._formats.part import Part, Request


class Entry(NamedTuple):
    module: str
    written: str  # suffixes that are read and written
    read: str = ""  # and those that are only read
    signature: bytes = b""  # a pattern for a file's first bytes
    secondary: bool = False  # beside frames of other kinds, such a file is taken for a sidecar
    folder: Callable[[Path], bool] | None = None  # whether a folder is one "file" of this format

    @property
    def suffixes(self) -> list[str]:
        return f"{self.written} {self.read}".split()


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _is_case(folder: Path) -> bool:
    return any(
        (folder / name).exists()
        for name in ("system/controlDict", "constant/polyMesh", "processor0/constant")
    )


TRANSPORT_STREAM = rb"G[\x00\x1f\x40].{186}G.{187}G|.{4}G[\x00\x1f\x40].{190}G.{191}G"
EXODUS = re.compile(r"\.(e|exo|ex2|exii)(-s\.?\d+)?(\.\d+\.\d+)?$", re.IGNORECASE)
# Meshes that ParaView reads, and we do not
ELSEWHERE = (
    ".case .encas .cgns .plt .szplt .cas .med .silo .xyz .q .p3d .nek5000 .bp .vtpc .vtpd .vthb "
    ".h5part .frd .msh"
)
THROUGH_PARAVIEW = (
    "Open it in ParaView and use our filter there (`tsiwarp paraview`), or save it there as .pvd."
)
BINARY_DATA = ("arrays", "matlab", "netcdf", "grib")  # often named .dat
ENTRIES = [
    Entry(
        "image",
        ".png .jpg .jpeg .bmp .pgm .ppm .pnm",
        "",
        rb"\x89PNG|\xff\xd8\xff|P[2356]\s+[#\d]|BM.{4}\0{4}",
    ),
    Entry("gif", ".gif", "", rb"GIF8"),
    Entry("tiff", ".tif .tiff", "", rb"II[*+]\0|MM\0[*+]"),
    Entry("video", ".mp4 .avi .mov .mkv .m4v", ".webm", rb".{4}ftyp|\x1aE\xdf\xa3|RIFF.{4}AVI "),
    Entry("video", "", ".cine .mts .m2ts .ts", rb"CI\x2c\0|" + TRANSPORT_STREAM, True),
    Entry("photron", "", ".mraw .cih .cihx", secondary=True),
    Entry("arrays", ".npy .npz", "", rb"\x93NUMPY"),
    Entry("matlab", "", ".mat", rb"MATLAB \d\.\d MAT-file", True),
    Entry("netcdf", ".nc .nc4 .cdf", "", rb"CDF[\x01\x02\x05]"),
    Entry("hdf5", ".h5 .hdf5 .hdf", "", rb"\x89HDF"),
    Entry("zarr", ".zarr", folder=_is_zarr),
    Entry("grib", "", ".grib .grb .grib2 .grb2", rb"GRIB.{3}[\x01\x02]", True),
    Entry("vti", ".vti"),
    Entry(
        "vtk",
        ".vtu .vtp .vts .vtr .vtk .vtkhdf .vtm .pvd",
        ".pvtu .pvtp .pvts .pvtr .pvti .series .xdmf .xmf .e .exo .ex2 .exii",
        secondary=True,
    ),
    Entry("openfoam", ".foam", ".openfoam", secondary=True, folder=_is_case),
    Entry("text", ".txt .csv .dat .tsv .xy"),
    Entry("gzipped", "", ".gz", rb"\x1f\x8b\x08", True),
]
BY_SUFFIX = {suffix: entry for entry in ENTRIES for suffix in entry.suffixes}
WRITABLE = [suffix for entry in ENTRIES for suffix in entry.written.split()]


def format_named(module: str) -> Format:
    if module not in {entry.module for entry in ENTRIES}:
        raise ValueError(f"there is no format {module!r}")
    found: Format = import_module(f"tsiwarp._formats.{module}").FORMAT
    return found


def by_name(path: Path) -> Entry | None:
    """A gzipped file is of the kind inside it."""
    if EXODUS.search(path.name):
        return BY_SUFFIX[".e"]
    if path.suffix.lower() != ".gz":
        return BY_SUFFIX.get(path.suffix.lower())
    inside = by_name(path.with_suffix(""))
    return inside and inside._replace(secondary=True)


def by_content(path: Path) -> Entry | None:
    if path.is_dir():
        return next((entry for entry in ENTRIES if entry.folder and entry.folder(path)), None)
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(512)
            return next((e for e in ENTRIES if e.signature and re.match(e.signature, head, re.DOTALL)), None)
    return None


def is_exodus(path: Path) -> bool:
    if EXODUS.search(path.name):
        return True
    with path.open("rb") as file:
        head = file.read(2**16)
    return bool(re.match(rb"CDF|\x89HDF", head)) and b"floating_point_word_size" in head


def is_read_elsewhere(path: Path) -> bool:
    return path.suffix.lower() in ELSEWHERE.split() or path.name == "d3plot"


def format_of(path: Path) -> Format:
    """A file's first bytes outrank its suffix, where they can tell."""
    named, found = BY_SUFFIX[".gz"] if path.suffix.lower() == ".gz" else by_name(path), by_content(path)
    if is_read_elsewhere(path):
        raise InputError(f"{path} is in a format for meshes that tsiwarp does not read. {THROUGH_PARAVIEW}")
    if found and found.module in ("hdf5", "netcdf") and is_exodus(path):
        named = BY_SUFFIX[".e"]
    elif found and found.module == "hdf5":  # which NetCDF-4 and MATLAB files are too
        with path.open("rb") as file:
            head = file.read(2**16)
        if b"VTKHDF\0" in head:
            named = BY_SUFFIX[".vtkhdf"]
        elif not named or named.module not in ("hdf5", "netcdf", "matlab", "vtk"):
            named = BY_SUFFIX[".nc" if re.search(rb"_NCProperties|_Netcdf4", head) else ".h5"]
    elif found and (not named or named.signature or (named.module == "text" and found.module in BINARY_DATA)):
        named = found
    if not named:
        raise InputError(
            f"{path} is not of a known kind. Use one of: {', '.join(BY_SUFFIX)}. "
            f"Is it another mesh? {THROUGH_PARAVIEW}"
        )
    return format_named(named.module)


def open_file(path: Path, request: Request) -> list[Part]:
    with reading(path):
        marker = (
            entry := by_name(path)
        ) and entry.module == "openfoam"  # an empty file that stands for its case
        if not path.is_dir() and not marker and (not path.is_file() or not path.stat().st_size):
            raise InputError(f"{path} is empty, or is not an ordinary file. Replace it or move it away.")
        reader = format_of(path)
        given = {"--field": request.fields, "--select": request.select, "--time-axis": request.time_axis}
        for option, value in given.items():
            if value and option not in reader.options:
                raise InputError(f"{option} does not apply to {path}. Leave it out.")
        parts = reader.open(path.absolute(), request)
    for part in parts:
        for field in part.fields:
            check_size(str(path), part.count, field)
        if not part.count:
            raise InputError(f"{path} holds no frames. Replace it or move it away.")
    return [replace(part, among_others=True) if len(part.fields) > 1 else part for part in parts]
