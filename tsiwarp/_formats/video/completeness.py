"""Tell a video that is cut off. FFmpeg plays what is there without a word."""

import struct
from pathlib import Path
from typing import BinaryIO

SEGMENT, CLUSTER = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"


def _variable_number(file: BinaryIO) -> bytes:
    first = file.read(1)
    return first + file.read(8 - first[0].bit_length()) if first and first[0] else b""


def _matroska_end(file: BinaryIO, size: int) -> int:
    """A recording that was streamed states no length for its segment, and perhaps none for its clusters."""
    while file.tell() < size and (name := _variable_number(file)) and (given := _variable_number(file)):
        unknown = 2 ** (7 * len(given)) - 1
        if (length := int.from_bytes(given) & unknown) != unknown:
            file.seek(length, 1)
            if name == SEGMENT:
                break
        elif name not in (SEGMENT, CLUSTER):
            break
    return file.tell()


def _avi_end(file: BinaryIO, size: int) -> int:
    while len(head := file.read(8)) == 8 and head.startswith(b"RIFF"):
        if (length := struct.unpack("<I", head[4:])[0]) == 2**32 - 1:
            break
        if file.seek(length, 1) > size:
            return file.tell()
        file.seek(length % 2, 1)
    return size


def _mp4_end(file: BinaryIO, size: int) -> int:
    while len(head := file.read(8)) == 8 and head[4:].isalnum():
        length = struct.unpack(">I", head[:4])[0]
        rest = int.from_bytes(file.read(8)) - 16 if length == 1 else length - 8
        if rest < 0:
            break
        if file.seek(rest, 1) > size and head[4:] in (b"mdat", b"moof", b"moov"):
            return file.tell()
    return size


def _transport_end(file: BinaryIO, size: int) -> int:
    return size if any(size % packet == 0 for packet in (188, 192, 204)) else size + 1


def is_cut_off(path: Path, container: str) -> bool:
    ends = {"matroska": _matroska_end, "avi": _avi_end, "mov": _mp4_end, "mpegts": _transport_end}
    end, size = ends.get(container.split(",")[0]), path.stat().st_size
    with path.open("rb") as file:
        return end is not None and end(file, size) > size
