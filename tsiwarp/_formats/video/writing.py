"""Write H.264 or lossless FFV1, with the input's sound, pixel aspect, display matrix and colour tags."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from math import inf
from pathlib import Path
from typing import Any

import av
import numpy as np

from tsiwarp._errors import warn
from tsiwarp._formats.output import Output, Snapshot
from tsiwarp._formats.video import stream as video
from tsiwarp._formats.video.sound import Sound

CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi"}
H264 = {"crf": "8", "preset": "veryfast"}  # at this quality, slower presets make files no smaller
FFV1_FORMATS = {"rgb24": "bgr0", "rgb48le": "gbrp16le", "rgba": "bgra", "rgba64le": "gbrap16le"}


def _look(output: Output) -> video.Look:
    """Where no display matrix can be written, the picture is stored upright."""
    look = output.template(video.Look) or video.Look()
    if output.suffix != ".avi" and hasattr(av.VideoStream, "set_display_matrix"):
        return look
    swapped = video.turned(np.empty((1, 2)), look.display).shape != (1, 2)
    return replace(look, display=(), aspect=(look.aspect[swapped], look.aspect[not swapped]))


def is_deep(output: Output) -> bool:
    """Whether H.264 gets 10 bits."""
    return bool(output.template(video.Look)) and output.field.dtype == "uint16" and output.value_range is None


def _add_stream(container: Any, output: Output, look: video.Look, rate: Fraction) -> tuple[Any, str]:
    """The stream, and the pixel format of the pictures that are handed to it."""
    field, like = output.field, output.template(video.Look) is not None
    height, width = video.turned(np.empty(field.spatial, bool), look.display, back=True).shape
    if output.lossless:
        formats = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le")}.get(field.channels, ("rgba", "rgba64le"))
        given = formats[field.dtype != "uint8"]
        stream = container.add_stream("ffv1", rate, width=width, height=height)
        stream.codec_context.pix_fmt = FFV1_FORMATS.get(given, given)
    else:
        if height % 2 or width % 2:
            warn(
                f"Players need even sizes, so the {width}x{height} video repeats its last row or column. "
                "tsiwarp reads it back at its true size."
            )
        given, stored = ("rgb48le", "yuv420p10le") if is_deep(output) else ("rgb24", "yuv420p")
        options = H264 | ({"bf": "0"} if output.suffix == ".avi" else {})
        size = {"width": width + width % 2, "height": height + height % 2}
        stream = container.add_stream("libx264", rate, options, pix_fmt=stored, **size)
        stream.codec_context.colorspace, stream.codec_context.color_range = look.matrix, look.range
    if like or not output.lossless:
        stream.codec_context.color_primaries, stream.codec_context.color_trc = look.primaries, look.transfer
    if look.aspect[0] != look.aspect[1]:
        stream.codec_context.sample_aspect_ratio = Fraction(*look.aspect)
        if output.lossless:
            warn(f"Lossless video does not keep the pixels' aspect of {look.aspect[0]}:{look.aspect[1]}.")
    if look.display:
        stream.set_display_matrix(look.display)
    return stream, given


def _over_white(picture: np.ndarray) -> np.ndarray:
    """Without its last channel, which is the opacity."""
    white = np.iinfo(picture.dtype).max
    opacity = picture[..., -1:].astype(np.float32) / white
    return np.rint(white - (white - picture[..., :-1]) * opacity).astype(picture.dtype)


def _video_frame(picture: np.ndarray, stream: Any, pixel_format: str, look: video.Look) -> Any:
    planes = np.atleast_3d(picture)
    if pixel_format.startswith("rgb") and planes.shape[2] != 3 + pixel_format.startswith("rgba"):
        colours = [0, 1, 2] if planes.shape[2] > 2 else [0, 0, 0]
        picture = planes[..., colours + [-1] * pixel_format.startswith("rgba")]
    codec, picture = stream.codec_context, video.turned(picture, look.display, back=True)
    padding = [(0, codec.height - picture.shape[0]), (0, codec.width - picture.shape[1]), (0, 0)]
    frame = av.VideoFrame.from_ndarray(
        np.ascontiguousarray(np.pad(picture, padding[: picture.ndim], "edge")), pixel_format
    )
    levels = "pc" if look.range == video.FULL_RANGE else "tv"
    options = f":out_color_matrix={video.MATRICES[look.matrix]}:out_range={levels}"
    return video.convert(frame, codec.pix_fmt, options * codec.pix_fmt.startswith("yuv"))


def _sound(container: Any, output: Output, look: video.Look, end: float, closing: ExitStack) -> Sound | None:
    if not look.sound:
        return None
    if output.origin and output.speed == 1 and output.description.own_times:
        source = closing.enter_context(video.open_container(output.origin))
        return Sound(source, container, look.start + float(output.times[0]), end)
    cause = (
        "the result does not play in real time"
        if output.origin
        else "it is kept from a single video file only"
    )
    warn(f"The sound is left out, since {cause}.")
    return None


def write(path: Path, snapshots: Iterable[Snapshot], output: Output) -> None:
    seconds, look = (output.times - output.times[0]) * output.speed, _look(output)
    usual = Fraction((len(seconds) - 1) / seconds[-1] if len(seconds) > 1 else 25)
    rate = usual.limit_denominator(1001) or Fraction(1, 1001)
    even = output.suffix == ".avi" or np.allclose(seconds * float(rate), np.arange(len(seconds)), atol=0.01)
    tick = 1 / rate if even else Fraction(1, 90000)
    with ExitStack() as closing, video.open_container(path, "w", CONTAINERS[output.suffix]) as container:
        container.metadata["comment"] = output.note(size=output.field.spatial, playback=output.speed == 1)
        stream, pixel_format = _add_stream(container, output, look, rate)
        sound = _sound(container, output, look, float(seconds[-1]) + 1, closing)
        stream.codec_context.time_base, stamp = tick, -1
        # Matroska counts milliseconds.
        least = 1 if CONTAINERS[output.suffix] != "matroska" else -(-Fraction(1, 1000) // tick)
        for i, snapshot in enumerate(snapshots):
            picture = output.shown(snapshot, "uint16" if pixel_format.endswith("le") else "uint8")
            if output.field.alpha and not output.lossless:
                if picture[..., -1].min() < np.iinfo(picture.dtype).max:
                    warn(
                        "H.264 has no transparency, so the background is white. --lossless and .mkv keep it."
                    )
                picture = _over_white(picture)
            frame = _video_frame(picture, stream, pixel_format, look)
            stamp = max(i if even else round(seconds[i] / tick), stamp + least if i else 0)
            frame.pts, frame.time_base = stamp, tick
            container.mux(stream.encode(frame))
            if sound and i % 8 == 7:
                sound.write_until(seconds[i])
        container.mux(stream.encode())
        if sound:
            sound.write_until(inf)
