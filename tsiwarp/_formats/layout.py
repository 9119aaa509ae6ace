"""How the frames of a sequence are laid out, and how large they may be."""

from dataclasses import dataclass, replace
from math import prod
from numbers import Integral

from tsiwarp._errors import InputError

MAX_PIXELS = 2**29  # in one frame: an 8K picture has 2^25, and a volume of 512^3 has 2^27
MAX_VALUES = 2**31  # in one frame, over all channels
MAX_FRAMES = 10_000_000


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]  # of one frame
    dtype: str
    channel_axis: int | None = None  # within one frame
    certain: bool = False  # whether the file says which axes are spatial
    alpha: bool = False  # the last channel is opacity
    nodata: float | None = None
    clock: bool = False  # times are Unix seconds
    suffix: str = ".npy"  # the format in which single results are written
    palette: list[int] | None = None  # RGB triples, flattened, if the values are palette indices

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def is_colour(self) -> bool:
        return self.channels - self.alpha == 3 and (
            self.dtype in ("uint8", "uint16") or self.suffix != ".npy"
        )

    @property
    def real(self) -> str:
        """The type of results."""
        return "float64" if self.dtype == "float64" else "float32"

    def with_channel_axis(self, axis: int | None) -> "Layout":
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


def check_size(name: str, count: int, layout: Layout) -> None:
    if count > MAX_FRAMES:
        raise InputError(f"{name} has {count:,} frames, above the limit of {MAX_FRAMES:,}. Split it.")
    pixels = prod(
        size for size in layout.spatial if size > 4 or layout.certain or layout.channel_axis is not None
    )
    if pixels > MAX_PIXELS or prod(layout.shape) > MAX_VALUES:
        raise InputError(
            f"{name} has frames of shape {layout.shape}, above the limit of {MAX_PIXELS:,} pixels and "
            f"{MAX_VALUES:,} values. Crop or downsample them."
        )
