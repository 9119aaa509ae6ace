"""Video, through PyAV: frames by their timestamps, with the colours that the file's tags mean."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np

from tsiwarp._errors import InputError, warn
from tsiwarp._formats.image import picture_layout
from tsiwarp._formats.layout import check_size
from tsiwarp._formats.output import Output, read_note
from tsiwarp._formats.part import Part, Request, kept_open

CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi"}
LOSSLESS_CODECS = ("ffv1", "rawvideo", "huffyuv", "ffvhuff", "png", "utvideo", "qtrle")
SCALER = "flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp"  # the default is off by up to 3 counts
BT709, LIMITED_RANGE = 1, 1
WALK = 64  # frames ahead, up to which decoding on is quicker than seeking


def _open(path: Path) -> Any:
    # Only plain containers: a playlist under a video's name could otherwise name other files.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    return av.open(str(path), options={"format_whitelist": "mov,matroska,avi"}, **lenient)


def _convert(frame: Any, pixel_format: str, options: str = "") -> Any:
    graph = av.filter.Graph()
    size = f"{frame.width}x{frame.height}"
    tags = f"colorspace={int(frame.colorspace)}:range={int(frame.color_range)}"
    source = graph.add("buffer", f"video_size={size}:pix_fmt={frame.format.name}:time_base=1/1:{tags}")
    graph.link_nodes(
        source,
        graph.add("scale", SCALER + options),
        graph.add("format", pixel_format),
        graph.add("buffersink"),
    ).configure()
    source.push(frame)
    return graph.pull()


class _Decoder:
    """Remembers where it is, so that reading in order never seeks."""

    def __init__(self, path: Path) -> None:
        self.path, self.container = path, _open(path)
        self.frames: Iterator[Any] = self.container.decode(video=0)
        self.next = 0

    def frame(self, index: int, stamps: np.ndarray | None) -> Any:
        if stamps is not None and not self.next <= index <= self.next + WALK:
            self.container.seek(int(stamps[index]), stream=self.container.streams.video[0])
            self.frames = self.container.decode(video=0)
            for frame in self.frames:
                if frame.pts == stamps[index]:
                    self.next = index + 1
                    return frame
                if frame.pts is None or frame.pts > stamps[index]:
                    break
            self.next = index + 1
        if index < self.next:
            self.container = _open(self.path)
            self.frames, self.next = self.container.decode(video=0), 0
        for frame in self.frames:
            self.next += 1
            if self.next > index if stamps is None else frame.pts == stamps[index]:
                self.next = index + 1
                return frame
        self.next = 2**62
        raise ValueError(f"frame {index} does not decode")


def _load(
    path: Path, stamps: np.ndarray | None, pixel_format: str, size: tuple[int, int], index: int
) -> np.ndarray:
    with kept_open(_Decoder, path) as decoder:
        frame = decoder.frame(index, stamps)
        picture = _convert(frame, pixel_format).to_ndarray()[: size[0], : size[1]]
        return np.rot90(picture, round(frame.rotation / 90))


def _pixel_format(form: Any) -> tuple[str, int, str]:
    """What to decode to: its name, its channels and its type."""
    deep = max(component.bits for component in form.components) > 8
    if len(form.components) == 1 and not form.has_palette and not form.is_bayer:
        return ("gray16le", 1, "uint16") if deep else ("gray", 1, "uint8")
    if len(form.components) in (2, 4):
        return ("rgba64le", 4, "uint16") if deep else ("rgba", 4, "uint8")
    return ("rgb48le", 3, "uint16") if deep else ("rgb24", 3, "uint8")


def open_parts(path: Path, request: Request) -> list[Part]:
    with _open(path) as container:
        if not container.streams.video:
            raise InputError(f"{path} holds no video. Check the file.")
        stream, avi = container.streams.video[0], container.format.name == "avi"
        check_size(
            str(path),
            stream.frames,
            picture_layout(stream.codec_context.height, stream.codec_context.width, 3, "uint8", ".png"),
        )
        first, stamps = None, []
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise ValueError("it is cut off")
            first = first or next(iter(packet.decode()), None)
            if packet.size and not packet.is_discard:
                stamps.append(packet.dts if avi else packet.pts)  # AVI has no times of presentation
        if first is None or None in stamps:
            raise ValueError("it has no frames with timestamps")
        ticks, tick = np.unique(stamps), stream.time_base
        note = read_note(
            {key.lower(): text for key, text in container.metadata.items()}.get("comment", ""), len(ticks)
        )
        lossy, rate = stream.codec_context.name not in LOSSLESS_CODECS, stream.average_rate
        reordered = avi and stream.codec_context.has_b_frames
    times = (ticks - ticks[0]) * tick.numerator / tick.denominator
    if rate and np.abs(
        times - (even := np.arange(len(times)) * rate.denominator / rate.numerator)
    ).max() <= min(float(tick), 0.001):
        times = even  # Matroska rounds to milliseconds
    size = (first.height, first.width)
    if note and all(0 <= padded - true <= 1 for padded, true in zip(size, note["size"], strict=True)):
        size = (note["size"][0], note["size"][1])
    pixel_format, channels, dtype = _pixel_format(first.format)
    height, width = size[:: -1 if round(first.rotation / 90) % 2 else 1]
    layout = replace(
        picture_layout(height, width, channels, dtype, ".png"),
        clock=bool(note.get("clock") and note.get("times")),
    )
    load = partial(_load, path, None if reordered else ticks, pixel_format, size)
    source = "the times noted in the video" if note.get("times") else "the video's timestamps"
    times = np.array(note.get("times") or times)
    return [
        Part(
            path,
            path.name,
            len(ticks),
            layout,
            load,
            times,
            source,
            bool(note),
            lossy=lossy,
            playback=note.get("playback", True),
        )
    ]


def check(output: Output) -> None:
    output.check_movie()
    if output.suffix not in CONTAINERS or (output.lossless and output.suffix not in (".mkv", ".avi")):
        raise InputError(
            "Video is written as .mp4, .mov, .mkv or .avi, and --lossless video as .mkv or .avi. "
            "Change the suffix."
        )


def _add_stream(container: Any, output: Output, rate: Fraction) -> tuple[Any, str, str]:
    """The stream, and the pixel format and type of the pictures that are handed to it."""
    layout, (height, width) = output.layout, output.layout.spatial
    if output.lossless:
        deep = layout.dtype != "uint8"
        formats = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le")}.get(
            layout.channels, ("rgba", "rgba64le")
        )
        stream = container.add_stream("ffv1", rate, width=width, height=height)
        stream.codec_context.pix_fmt = {
            "rgb24": "bgr0",
            "rgb48le": "gbrp16le",
            "rgba": "bgra",
            "rgba64le": "gbrap16le",
        }.get(formats[deep], formats[deep])
        return stream, formats[deep], "uint16" if deep else "uint8"
    if height % 2 or width % 2:
        warn(
            f"Players need even sizes, so the {width}x{height} video repeats its last row or column. "
            "tsiwarp reads it back at its true size."
        )
    options = {"crf": "8", "bf": "0"} if output.suffix == ".avi" else {"crf": "8"}
    stream = container.add_stream(
        "libx264", rate, options, width=width + width % 2, height=height + height % 2, pix_fmt="yuv420p"
    )
    codec = stream.codec_context
    codec.colorspace = codec.color_primaries = codec.color_trc = BT709
    codec.color_range = LIMITED_RANGE
    return stream, "rgb24", "uint8"


def _video_frame(picture: np.ndarray, output: Output, stream: Any, pixel_format: str) -> Any:
    if pixel_format.startswith("rgb"):
        planes = np.atleast_3d(picture)
        colours = [0, 1, 2] if planes.shape[2] > 2 else [0, 0, 0]
        picture = planes[..., colours + [-1] * pixel_format.startswith("rgba")]
    codec = stream.codec_context
    padding = [(0, codec.height - picture.shape[0]), (0, codec.width - picture.shape[1]), (0, 0)]
    frame = av.VideoFrame.from_ndarray(
        np.ascontiguousarray(np.pad(picture, padding[: picture.ndim], "edge")), pixel_format
    )
    return _convert(frame, codec.pix_fmt, "" if output.lossless else ":out_color_matrix=bt709:out_range=tv")


def write(path: Path, frames: Iterable[np.ndarray], output: Output) -> None:
    seconds = (output.times - output.times[0]) * output.speed
    rate = Fraction((len(seconds) - 1) / seconds[-1] if len(seconds) > 1 else 25).limit_denominator(
        1001
    ) or Fraction(1, 1001)
    even = output.suffix == ".avi" or np.allclose(seconds * float(rate), np.arange(len(seconds)), atol=0.01)
    tick = 1 / rate if even else Fraction(1, 90000)
    with av.open(str(path), "w", CONTAINERS[output.suffix]) as container:
        container.metadata["comment"] = output.note(size=output.layout.spatial, playback=output.speed == 1)
        stream, pixel_format, dtype = _add_stream(container, output, rate)
        stream.codec_context.time_base, stamp = tick, -1
        # Matroska counts milliseconds.
        least = 1 if CONTAINERS[output.suffix] != "matroska" else -(-Fraction(1, 1000) // tick)
        for i, frame in enumerate(frames):
            converted = _video_frame(output.shown(frame, dtype), output, stream, pixel_format)
            stamp = max(i if even else round(seconds[i] / tick), stamp + least if i else 0)
            converted.pts, converted.time_base = stamp, tick
            container.mux(stream.encode(converted))
        container.mux(stream.encode())
