"""What reading and writing share: opening a container, converting pixels, and how a stream is to be shown."""

import re
import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import av
import numpy as np

from tsiwarp._description.description import Template
from tsiwarp._formats.registry import TRANSPORT_STREAM
from tsiwarp._process import PerProcess

SCALER = "flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp"  # the default is off by up to 3 counts
BT709, UNSPECIFIED, BT601 = 1, 2, 6  # codes of ITU-T H.273
LIMITED_RANGE, FULL_RANGE = 1, 2
MATRICES = {
    BT709: "bt709",
    4: "fcc",
    5: "bt470",
    BT601: "smpte170m",
    7: "smpte240m",
    9: "bt2020",
    10: "bt2020",
}


@dataclass(frozen=True)
class Look(Template):
    format = "video"
    aspect: tuple[int, int] = (1, 1)  # of a stored pixel
    display: tuple[int, ...] = ()  # the matrix by which a player turns the picture
    matrix: int = BT709
    range: int = LIMITED_RANGE
    primaries: int = BT709
    transfer: int = BT709
    sound: bool = False
    start: float = 0.0  # of the first frame, on the container's clock

    def meaning(self) -> str:
        lost = ["the sound"] * self.sound + ["the shape of the pixels"] * (self.aspect[0] != self.aspect[1])
        return " and ".join(lost)


def open_container(path: Path, mode: str = "r", container: str | None = None) -> Any:
    """The prefix keeps a colon in the path from naming a protocol, and no playlist may name other files."""
    url = f"file:{path.absolute()}"
    if mode == "w":
        return av.open(url, "w", container)
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    with path.open("rb") as file:  # FFmpeg mistakes a short transport stream for other things
        container = "mpegts" if re.match(TRANSPORT_STREAM, file.read(512), re.DOTALL) else None
    return av.open(
        url, "r", container, options={"format_whitelist": "mov,matroska,avi,mpegts,cine"}, **lenient
    )


def _converter(source: str, pixel_format: str, options: str, thread: int) -> Any:
    graph = av.filter.Graph()
    graph.threads = 1
    graph.link_nodes(
        graph.add("buffer", source),
        graph.add("scale", f"{SCALER}{options}"),
        graph.add("format", pixel_format),
        graph.add("buffersink"),
    ).configure()
    return graph


_converters = PerProcess(lambda: lru_cache(8)(_converter))


def convert(frame: Any, pixel_format: str, options: str = "") -> Any:
    tags = f"colorspace={int(frame.colorspace)}:range={int(frame.color_range)}"
    source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/1:{tags}"
    graph = _converters()(source, pixel_format, options, threading.get_ident())
    graph.push(frame)
    return graph.pull()


def turned(picture: np.ndarray, display: tuple[int, ...], back: bool = False) -> np.ndarray:
    """As a player shows it, to the nearest quarter turn or mirror; or `back` as it is stored."""
    if not display:
        return picture
    a, b, _, c, d = display[:5]  # the stored (x, y) is shown at (a x + c y, b x + d y)
    swap = abs(b) > abs(a)
    flips = tuple(axis for axis, entry in enumerate((b, c) if swap else (d, a)) if entry < 0)
    if back:
        return np.flip(picture, flips).swapaxes(0, int(swap))
    return np.flip(picture.swapaxes(0, int(swap)), flips)
