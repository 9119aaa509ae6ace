"""What a method must supply. Everything else, from sampling to saving, is shared."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from tsiwarp._methods.aligned import Aligned, Motion
from tsiwarp._methods.frames import Frames
from tsiwarp._space.space import Space

Learned = dict[str, Tensor]  # float32
Arrays = dict[str, np.ndarray]  # the same, as it is stored and sent


def as_arrays(learned: Learned) -> Arrays:
    return {name: value.cpu().numpy() for name, value in learned.items()}


class Span(NamedTuple):
    """A window: its `number`, its frames, and where among them the stretch that it serves begins and ends."""

    number: int
    members: range
    left: int
    right: int


class Fitted(Protocol):
    """A window that is ready for queries, on its frames' device."""

    @property
    def adds_up(self) -> bool:
        """Whether its blends keep to bounds of their own, which may lie beyond the frames' range."""

    def motion(self, t: Tensor) -> Motion: ...

    def blend(self, t: Tensor, aligned: Aligned) -> Tensor: ...

    def blend_and_error(self, t: Tensor, aligned: Aligned, aligned_error: Tensor) -> tuple[Tensor, Tensor]:
        """`aligned_error` is the estimate for a blend of the aligned frames alone, and may be overwritten."""


class Method(Protocol):
    def limits(self, times: np.ndarray) -> tuple[float, float]:
        """The first and the last time that can be queried."""

    def count(self, times: np.ndarray) -> int:
        """The number of windows."""

    def span(self, times: np.ndarray, number: int) -> Span: ...

    def serving(self, interval: int) -> int:
        """The number of the window for queries between frame `interval` and the next."""

    def train(self, frames: Frames, left: int) -> Learned: ...

    def unpack(self, frames: Frames, left: int, learned: Learned) -> Fitted: ...

    def snapshots(self, frames: Frames, left: int) -> slice | list[int]:
        """The frames that are warped and blended."""

    def accepts(self, learned: Arrays, channels: int, space: Space, members: int) -> bool:
        """Whether arrays from a file have the shapes that `train` gives. The fused kernels trust them."""


def interval_times(times: list[float], left: int, t: Tensor | None = None) -> Tensor:
    """`t`, or else `times`, from the middle of the interval after `times[left]`, in its lengths."""
    values = torch.tensor(times, dtype=torch.float64) if t is None else t
    return (values - times[left]) / (times[left + 1] - times[left]) - 0.5
