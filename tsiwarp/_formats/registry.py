"""Which module handles which suffix. A module is imported only when its format is met."""

from importlib import import_module
from pathlib import Path
from typing import Any

from tsiwarp._errors import InputError
from tsiwarp._formats.layout import check_size
from tsiwarp._formats.part import Part, Request, reading

VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".m4v", ".webm")
TEXT_SUFFIXES = (".txt", ".csv", ".dat", ".tsv", ".xy")
READERS = {
    suffix: module
    for module, suffixes in {
        "image": (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pnm"),
        "gif": (".gif",),
        "tiff": (".tif", ".tiff"),
        "video": VIDEO_SUFFIXES,
        "arrays": (".npy", ".npz"),
        "hdf5": (".h5", ".hdf5", ".hdf"),
        "netcdf": (".nc", ".nc4", ".cdf"),
        "vti": (".vti",),
        "text": TEXT_SUFFIXES,
    }.items()
    for suffix in suffixes
}
SIGNATURES = {
    b"\x89PNG": "image",
    b"\xff\xd8\xff": "image",
    b"GIF8": "gif",
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
}


def module_for(name: str) -> Any:
    return import_module(f"tsiwarp._formats.{name}")


def open_file(path: Path, request: Request) -> list[Part]:
    """Read a file's header. Pictures often have the wrong suffix, so their first bytes decide."""
    name = READERS.get(path.suffix.lower())
    with reading(path):
        if not path.is_file() or not path.stat().st_size:
            raise InputError(f"{path} is empty, or is not an ordinary file. Replace it or move it away.")
        if name in (None, "image", "gif", "tiff"):
            with path.open("rb") as file:
                start = file.read(4)
            name = next(
                (module for signature, module in SIGNATURES.items() if start.startswith(signature)), name
            )
        if name is None:
            raise InputError(f"{path} is not of a known kind. Use one of: {', '.join(READERS)}.")
        for option, value, takers in [
            ("--field", request.field, ("arrays", "hdf5", "netcdf", "vti", "text")),
            ("--select", request.select, ("tiff", "netcdf", "hdf5")),
            ("--time-axis", request.time_axis, ("tiff", "netcdf")),
        ]:
            if value and name not in takers:
                raise InputError(f"{option} does not apply to {path}. Leave it out.")
        parts: list[Part] = module_for(name).open_parts(path.absolute(), request)
    for part in parts:
        check_size(str(path), part.count, part.layout)
        if not part.count:
            raise InputError(f"{path} holds no frames. Replace it or move it away.")
    return parts
