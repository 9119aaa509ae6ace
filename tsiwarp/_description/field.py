"""One named quantity of a sequence: its shape, units and coding, and how large it may be."""

from dataclasses import dataclass, replace
from math import prod
from numbers import Integral
from typing import Literal

import numpy as np

from tsiwarp._description.coding import Coding
from tsiwarp._description.mesh import Mesh
from tsiwarp._errors import InputError

MAX_PIXELS = 2**29  # in one frame: an 8K picture has 2^25, and a volume of 512^3 has 2^27
MAX_VALUES = 2**31  # in one frame, over all channels
MAX_FRAMES = 10_000_000

# How a field gets from frame to frame. Amounts are warped and blended, and labels warped only. The
# other two are for what accompanies them in a file, such as time bounds: blended in place, or copied.
Rule = Literal["amount", "label", "linear", "nearest"]


@dataclass(frozen=True)
class Field:
    shape: tuple[int, ...]  # of one frame
    dtype: str  # as stored
    channel_axis: int | None = None  # within one frame
    certain: bool = False  # whether the file says which axes are spatial
    alpha: bool = False  # the last channel is opacity
    rgb: bool = False  # the file says that three channels are colours
    palette: tuple[int, ...] | None = None  # RGB triples, flattened, if the values are palette indices
    name: str = ""
    member: tuple[tuple[str, int], ...] = ()  # its place on the axes of `name` that are not space
    units: str = ""
    coding: Coding = Coding()  # noqa: RUF009 (it is frozen)
    rule: Rule = "amount"
    periodic: tuple[int, ...] = ()  # spatial axes that close on themselves, as a longitude may
    location: Literal["pixels", "cells", "points"] = "pixels"  # on a mesh, `shape` is that of the first frame

    @property
    def key(self) -> str:
        """Unique among a file's fields."""
        return self.name + "".join(f"[{axis}={index}]" for axis, index in self.member)

    @property
    def moves(self) -> bool:
        return self.rule in ("amount", "label")

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def stack_channel_axis(self) -> int | None:
        """As callers count it, in the whole stack of frames."""
        axis = self.channel_axis
        return None if axis is None else -1 if axis == len(self.shape) - 1 else axis + 1

    @property
    def is_colour(self) -> bool:
        return (
            self.location == "pixels"
            and self.channels - self.alpha == 3
            and (self.rgb or self.dtype in ("uint8", "uint16"))
        )

    @property
    def presented(self) -> str:
        """The type of the frames that `read` gives."""
        return self.coding.unpacked or self.dtype

    @property
    def real(self) -> str:
        """The type of results. Float32 would change labels above 2^24."""
        wide = self.rule != "amount" and self.dtype.endswith(("int32", "int64"))
        return "float64" if self.presented == "float64" or wide else "float32"

    def on(self, mesh: Mesh | None) -> "Field":
        """With the shape that it has on this mesh."""
        if mesh is None or self.location == "pixels":
            return self
        sizes = enumerate(self.shape)
        return replace(
            self,
            shape=tuple(n if axis == self.channel_axis else mesh.count(self.location) for axis, n in sizes),
        )

    def decode(self, stored: np.ndarray) -> np.ndarray:
        return self.coding.decode(np.asarray(stored), self.real, self.channel_axis)

    def encode(self, values: np.ndarray, nearest: np.ndarray | None = None) -> np.ndarray:
        return self.coding.encode(values, self.dtype, self.channels, nearest)

    def stores_like(self, other: "Field") -> bool:
        return (self.dtype, self.coding) == (other.dtype, other.coding)

    def unpacked(self) -> "Field":
        """For a format that knows no packing: stored as `read` gives it."""
        if not self.coding.unpacked:
            return self
        return replace(self, dtype=self.presented, coding=Coding(nodata=self.coding.nodata))

    def without_undetect(self) -> "Field":
        """For a format that has no such code: dry is stored as its value."""
        return replace(self, coding=replace(self.coding, undetect=None, dry=None))

    def as_floats(self) -> "Field":
        """Stored unrounded, with NaN for no data."""
        return replace(self, dtype=self.real, coding=Coding(), palette=None)

    def with_channel_axis(self, axis: int | None) -> "Field":
        """`axis` counts the axes of the whole stack of frames."""
        if axis is None:
            return self
        rank = len(self.shape) + 1
        if not isinstance(axis, Integral) or not 0 < abs(axis) < rank:
            raise InputError(
                f"channel_axis={axis!r} is not an axis of frames (N, *{self.shape}). "
                "Axis 0 is time; -1 is the last."
            )
        within = int(axis) % rank - 1
        return replace(self, channel_axis=within, alpha=self.alpha and within == self.channel_axis)

    def check_axes(self) -> None:
        option = "channel_axis (--channel-axis)"
        if not 1 <= len(self.spatial) <= 3 or not prod(self.shape):
            raise InputError(
                f"Frames of shape {self.shape} have {len(self.spatial)} spatial axes, but 1 to 3, "
                f"none of them empty, are needed. Time comes first; name an axis of channels with {option}."
            )
        if self.channel_axis is None and not self.certain and max(self.shape) > 4:
            for axis, size in enumerate(self.shape):
                if 2 <= size <= 4:
                    raise InputError(
                        f"In frames of shape {self.shape}, the axis of length {size} could be channels or "
                        "space. "
                        f"For channels set {option} to {axis + 1}; for space add an axis of length 1 and "
                        "name that."
                    )


def check_size(name: str, count: int, field: Field) -> None:
    if count > MAX_FRAMES:
        raise InputError(f"{name} has {count:,} frames, above the limit of {MAX_FRAMES:,}. Split it.")
    pixels = prod(
        size for size in field.spatial if size > 4 or field.certain or field.channel_axis is not None
    )
    if pixels > MAX_PIXELS or prod(field.shape) > MAX_VALUES:
        raise InputError(
            f"{name} has frames of shape {field.shape}, above the limit of {MAX_PIXELS:,} pixels and "
            f"{MAX_VALUES:,} values. Crop or downsample them."
        )
