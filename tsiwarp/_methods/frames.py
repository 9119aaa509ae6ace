"""The frames of one window, made ready for fitting and for sampling."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._process import lazy
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space

LARGE = 2**23  # values in a frame from which copies are made when needed, rather than kept
SAMPLED = 2**18  # points from which the range is looked for on a few lines first
SAME = 1e-5  # of the range; a point that changes by less is still
SPECK = 2  # features no wider than this many pixels do not set the scale of the values
Value = TypeVar("Value")


def _range_without_specks(values: Tensor) -> tuple[float, float]:
    """The range that two pixels reach together, `SPECK` apart along the longest axis."""
    lines = values.movedim(1 + values.shape[1:].index(max(values.shape[1:])), 1)
    near, far = (lines[:, :-SPECK], lines[:, SPECK:]) if lines.shape[1] > SPECK else (lines, lines)
    first, second = near.cpu().numpy(), far.cpu().numpy()
    return float(np.maximum(first, second).min()), float(np.minimum(first, second).max())


class Frames:
    """`raw` is `(K, C, *spatial)` in floating point, `times` ascend, and `mask` is `spatial`.

    With `alpha`, the last channel is opacity, and `values` hold colours multiplied by it, so that
    the colour of transparent pixels cannot bleed in. `tolerance` is a share of the range that the result's
    file gets wrong anyhow, so that a smaller gain is worth no time.
    """

    def __init__(
        self,
        raw: Tensor,
        times: list[float],
        mask: Tensor | None,
        space: Space,
        alpha: bool = False,
        tolerance: float = 0.0,
    ) -> None:
        self.raw, self.times, self.mask, self.space = raw, times, mask, space
        self.tolerance = tolerance
        self.large = raw[0].numel() > LARGE
        self.missing = raw.isnan() if raw.detach().sum().isnan() else None
        self.holes = self.missing
        if mask is not None:
            self.holes = mask.expand(raw.shape) if self.missing is None else self.missing | mask
        filled = raw if self.holes is None else space.fill_holes(raw, self.holes)
        if alpha:
            filled = torch.cat([filled[:, :-1] * filled[:, -1:], filled[:, -1:]], 1)
        self.alpha, self._derived = alpha, dict[Callable[..., Any], Any]()
        flat, spatial = filled.detach().flatten(2), [1] * len(space.shape)
        self._lows, self._highs = (
            ends.view(*raw.shape[:2], *spatial) for ends in (flat.amin(2), flat.amax(2))
        )
        self.low, self.high = self._lows.amin(0), self._highs.amax(0)
        # Values far from zero, such as 101325 +- 3, would lose digits in filters. This shift is exact.
        narrow = self.high - self.low < torch.minimum(self.low.abs(), self.high.abs())
        self.offset = self.low * narrow
        self.shifted = bool(narrow.any())
        self.values = filled - self.offset if self.shifted else filled

    @lazy
    def steady(self) -> bool:
        """Whether all frames are the same."""
        if not (self._lows == self.low).all() or not (self._highs == self.high).all():
            return False
        flat = self.raw.detach().flatten(1)
        return all(
            ((frame == some[0]) | (frame.isnan() & some[0].isnan())).all()
            for some in (flat[:, ::97], flat)  # a few points mostly settle it
            for frame in some[1:]
        )

    def derived(self, compute: Callable[["Frames"], Value]) -> Value:
        """What a function makes of the frames alone, worked out once."""
        if compute not in self._derived:
            self._derived[compute] = compute(self)
        value: Value = self._derived[compute]
        return value

    def reach(self, frames: slice) -> Tensor:
        """The width of some frames' range, for each channel."""
        return self._highs[frames].amax(0) - self._lows[frames].amin(0)

    @property
    def extremes(self) -> Tensor:
        """`(2, C, 1)`: the lowest and the highest of each channel's `values`."""
        return (torch.stack([self.low, self.high]) - self.offset).flatten(2)

    @lazy
    def widest(self) -> tuple[Tensor, Tensor]:
        """The range within which waves may add up. It keeps a sign that all frames have."""
        low, high = 2 * self.low - self.high, 2 * self.high - self.low
        return low.where(self.low < 0, low.maximum(self.low / 2)), high.where(
            self.high > 0, high.minimum(self.high / 2)
        )

    def restore(self, blend: Tensor, adds_up: bool = False) -> Tensor:
        """A blend of `values` in the frames' own units, and within their range or the `widest`."""
        bounds = self.widest if adds_up and not self.alpha else (self.low, self.high)
        blend = ops.held_within(blend + self.offset if self.shifted else blend, *bounds)
        if not self.alpha:
            return blend
        colours = self.raw[:, :-1].detach().nan_to_num()
        return torch.cat(
            [self.per_opacity(blend, blend)[:-1].clamp(colours.min(), colours.max()), blend[-1:]]
        )

    def per_opacity(self, values: Tensor, frame: Tensor) -> Tensor:
        if not self.alpha:
            return values
        return torch.cat(
            [values[:-1] / frame[-1:].clamp(min=1e-4 * float(self.high[-1]) + 1e-30), values[-1:]]
        )

    @lazy
    def ranges(self) -> list[tuple[float, float]]:
        """Of each channel's `values`, without hot pixels."""
        lows, highs = ((end - self.offset).flatten().tolist() for end in (self.low, self.high))
        ranges, least = [], 16 * torch.finfo(self.values.dtype).tiny  # one over less would overflow
        for channel, *whole in zip(self.values.detach().unbind(1), lows, highs, strict=True):
            low, high = whole
            if self.space.has_specks:  # a few lines often show that no speck sets the range
                low, high = _range_without_specks(
                    channel[:, ::8] if channel[0].numel() > SAMPLED and channel.ndim > 2 else channel
                )
                if high - low < 0.8 * (whole[1] - whole[0]) and channel[0].numel() > SAMPLED:
                    low, high = _range_without_specks(channel)
            low, high = (low, high) if high - low > least else whole
            ranges.append((low, high if high - low > least else low))
        return ranges

    @lazy
    def units(self) -> Tensor:
        """`(C,)`: the factors that give each channel a range of 1."""
        most = torch.finfo(self.values.dtype).max / 16
        with torch.inference_mode(False):
            return self.values.new_tensor([min(1 / (high - low or 1), most) for low, high in self.ranges])

    @lazy
    @torch.inference_mode(False)
    def _changes(self) -> tuple[Tensor, Tensor]:
        widest, least = ops.changes(self.values.detach().flatten(2), self.units)
        return widest.view(self.space.shape), (least > SAME).view(self.space.shape)

    @property
    def variation(self) -> Tensor:
        """`(*spatial)`: the largest share of a channel's range that each point covers in time."""
        return self._changes[0]

    @property
    def restless(self) -> Tensor:
        """`(*spatial)`: whether a point differs in each frame from the next."""
        return self._changes[1]

    def prepare(self, images: Tensor, main: slice = slice(0, None)) -> object:
        """As `Space.prepare`. What the front sampler gains lies within any tolerance."""
        return self.space.prepare(images, slice(0, 0) if self.tolerance else main)

    def level(self) -> Level:
        """The frames without their units, for fitting."""
        holes = self.holes
        if holes is not None and self.missing is not None and not self.space.has_blind_spots:
            holes = holes & ~self.missing.all(0)  # or the fit could hide all of its mismatch there
        present = None if holes is None else (~holes).transpose(0, 1).float().contiguous()
        return Level(self.space, self.values.detach().transpose(0, 1), present, self.ranges)
