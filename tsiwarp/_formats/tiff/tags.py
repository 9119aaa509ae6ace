"""What a TIFF says besides its pixels: its place on the map, its scale, and ImageJ's notes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsiwarp._description.coding import Coding
from tsiwarp._description.description import Template
from tsiwarp._description.field import Field
from tsiwarp._formats.tree import fits

PIXEL_SCALE, GEO_KEYS, GDAL_NODATA = 33550, 34735, 42113
# Pixel scale, tie points, matrix, the keys with their numbers and text, GDAL's metadata and no-data, and RPC
GEO_TAGS = (PIXEL_SCALE, 33922, 34264, GEO_KEYS, 34736, 34737, 42112, GDAL_NODATA, 50844)
IMAGEJ_LAYOUT = (
    "ImageJ",
    "images",
    "channels",
    "slices",
    "frames",
    "hyperstack",
    "finterval",
    "times",
    "Labels",
)
SIGNED_OFFSET = -32768
LOSSLESS = (5, 8, 32773, 32946, 34925, 50000)  # LZW, Deflate, PackBits, Deflate, LZMA, Zstandard


@dataclass(frozen=True)
class Tag:
    code: int
    kind: int  # TIFF's number for its type
    value: str | list[int | float]


@dataclass(frozen=True)
class Tags(Template):
    format = "tiff"
    axes: str  # in the file's order, without those that were selected along
    geo: list[Tag]
    resolution: (
        tuple[tuple[int, int], tuple[int, int], int] | None
    )  # pixels in a unit along x and y, and the unit
    compression: int
    separate: bool  # the samples of a pixel lie in planes of their own
    ome: str = ""  # the XML, with this image only
    imagej: dict[str, np.ndarray] | None = None

    def meaning(self) -> str:
        scaled = "PhysicalSize" in self.ome or "unit" in (self.imagej or {})
        return "the place on the map" if self.geo else "the pixel size" * scaled


def geo_tags(page: Any) -> list[Tag]:
    tags = [tag for code in GEO_TAGS if (tag := page.tags.get(code))]
    return [
        Tag(
            tag.code,
            int(tag.dtype),
            tag.value if isinstance(tag.value, str) else np.ravel(tag.value).tolist(),
        )
        for tag in tags
    ]


def resolution(page: Any) -> tuple[tuple[int, int], tuple[int, int], int] | None:
    x, y = page.tags.valueof(282), page.tags.valueof(283)
    usable = all(isinstance(pair, tuple) and len(pair) == 2 and all(pair) for pair in (x, y))
    return (x, y, int(page.tags.valueof(296, 2))) if usable else None


def imagej_notes(file: Any) -> dict[str, np.ndarray] | None:
    """Those that still hold for other times."""
    if not file.is_imagej or file.is_ome:
        return None
    notes = {}
    for name, value in (file.imagej_metadata or {}).items():
        if name not in IMAGEJ_LAYOUT and (name[:1].islower() or name in ("Info", "Ranges", "LUTs")):
            with suppress(ValueError):
                notes[name] = np.asarray(value)
    return {name: value for name, value in notes.items() if not value.dtype.hasobject}


def is_signed(notes: dict[str, Any]) -> bool:
    """ImageJ stores signed 16-bit values as unsigned ones, with a straight line that undoes the shift."""
    return [np.asarray(notes.get(name)).tolist() for name in ("cf", "c0", "c1")] == [0, SIGNED_OFFSET, 1]


def with_declared(field: Field, file: Any, page: Any) -> Field:
    """Add the no-data code, the sign and the periodic longitude that the tags declare."""
    if field.dtype == "uint16" and is_signed(file.imagej_metadata or {}):
        return replace(field, coding=Coding(offset=SIGNED_OFFSET, unpacked="int16"))
    with suppress(ValueError):
        if fits(
            code := float(str(page.tags.valueof(GDAL_NODATA)).strip("\0 ").replace(",", ".")), field.dtype
        ):
            field = replace(field, coding=Coding(nodata=code) if field.is_colour else Coding((code,)))
    keys, scale = np.ravel(page.tags.valueof(GEO_KEYS, ())), page.tags.valueof(PIXEL_SCALE, (0,))
    geographic = len(keys) % 4 == 0 and [1024, 0, 1, 2] in keys.reshape(-1, 4).tolist()
    if geographic and abs(scale[0] * field.spatial[-1] - 360) < 0.05 * scale[0]:
        field = replace(field, periodic=(len(field.spatial) - 1,))
    return field
