"""What a format's writer is told, and the rounding that all of them share."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tsiwarp._errors import InputError
from tsiwarp._formats.layout import Layout
from tsiwarp._formats.part import SOFTWARE

MOST_NOTED = 50_000  # times that fit in a movie's comment


@dataclass(frozen=True)
class Output:
    layout: Layout
    suffix: str
    times: np.ndarray
    stack: bool = False  # the file has a time axis, even for one frame
    speed: float = 1.0  # seconds of playback for each unit of time
    lossless: bool = False
    value_range: tuple[float, float] | None = None  # what a movie shows as black and white
    extras: dict[str, Any] = field(default_factory=dict)

    def check_single(self) -> None:
        if len(self.times) > 1:
            raise InputError(
                f"A {self.suffix} file holds one frame, not {len(self.times)}. Write to a folder, "
                "or to .tif, .npy, .h5 or a video."
            )

    def check_movie(self) -> None:
        if len(self.layout.spatial) != 2 or self.layout.channels - self.layout.alpha not in (1, 3):
            raise InputError(
                f"{self.suffix} holds grey or colour pictures, not frames of shape {self.layout.shape}. "
                "Write .h5 or .npy."
            )

    def rounded(self, frame: np.ndarray) -> np.ndarray:
        """The frame in the input's type, with the input's value for no-data."""
        dtype, nodata = np.dtype(self.layout.dtype), self.layout.nodata
        if frame.dtype == dtype and nodata is None:
            return frame
        holes = np.isnan(frame)
        if dtype.kind == "b":
            return frame >= 0.5
        if dtype.kind != "f":
            limits = np.iinfo(dtype)
            exact = frame
            frame = np.rint(frame.astype(float)).clip(limits.min, np.nextafter(limits.max + 1.0, 0))
            # Data must not turn into no-data.
            if nodata is not None and exact.dtype != dtype and self.layout.channels == 1:
                step = (
                    np.where(exact < nodata, -1, 1)
                    if limits.min < nodata < limits.max
                    else 1
                    if nodata == limits.min
                    else -1
                )
                frame = np.where(frame == nodata, nodata + step, frame)
        return (frame if nodata is None else np.where(holes, nodata, frame)).astype(dtype)

    def picture(self, frame: np.ndarray) -> np.ndarray:
        """Rounded, with its channels last, and without an axis for a single one."""
        frame, axis = self.rounded(frame), self.layout.channel_axis
        if axis is None:
            return frame
        return np.moveaxis(frame, axis, -1) if self.layout.channels > 1 else frame.squeeze(axis)

    def shown(self, frame: np.ndarray, dtype: str) -> np.ndarray:
        """A picture for a movie of type `dtype`."""
        picture = self.picture(frame)
        if self.value_range is None:
            return picture
        low, high = self.value_range
        scaled = (np.nan_to_num(picture.astype(float), nan=low) - low) / ((high - low) or 1)
        return np.rint(scaled.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)

    def note(self, **more: Any) -> str:
        """A movie's comment: the true times, which its own clock may round or stretch."""
        times = self.times.tolist() if len(self.times) <= MOST_NOTED else None
        return json.dumps({SOFTWARE: {"times": times, "clock": self.layout.clock, **more}})


def full_palette(colours: list[int]) -> list[int]:
    """Exactly 256 RGB triples, flattened, as writers need them."""
    return (colours + [0] * 768)[:768]


def read_note(comment: str | bytes, count: int) -> dict[str, Any]:
    """What `Output.note` wrote, unless the movie has been cut since."""
    with suppress(ValueError, LookupError, TypeError):
        note = dict(json.loads(comment)[SOFTWARE])
        return note if note["times"] is None or len(note["times"]) == count else {}
    return {}
