"""A window's frames at ever coarser resolution."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._methods.local.settings import Settings


class Level(NamedTuple):
    """Frames and, if they have holes, each pixel's share of data; both `(C, K, *spatial)`.

    With `ranges`, the values still have their units and are scaled as they are used, which saves a copy.
    """

    values: Tensor
    present: Tensor | None
    ranges: list[tuple[float, float]] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    def channel(self, index: int) -> Tensor:
        """`(K, *spatial)` in float32, near [0, 1]. Hot pixels are clipped."""
        if self.ranges is None:
            return self.values[index]
        low, high = self.ranges[index]
        return (self.values[index] - low).div_(high - low or 1).clamp_(-1, 2).float().contiguous()

    def scaled(self) -> "Level":
        return Level(torch.stack([self.channel(c) for c in range(len(self.values))]), self.present)

    def only(self, frames: slice | list[int]) -> "Level":
        present = None if self.present is None else self.present[:, frames]
        return Level(self.values[:, frames], present, self.ranges)


def pyramid(finest: Level, edges: Edges, settings: Settings) -> list[Level]:
    """Levels from fine to coarse. Short axes stop shrinking first, and even sizes halve quickly."""
    levels, sigma = [finest], settings.pyramid_blur
    while max((finer := levels[-1]).shape) > settings.coarsest:
        scale = settings.shrink ** len(levels)
        sizes = [2 * round(size * scale / 2) for size in finest.shape]
        least = min(settings.thinnest, max(settings.coarsest, *sizes))
        shape = [max(min(full, least), size) for full, size in zip(finest.shape, sizes, strict=True)]
        if finer.ranges:
            values = torch.stack(
                [ops.resize(finer.channel(c), shape, edges, sigma) for c in range(len(finer.ranges))]
            )
        else:
            values = ops.resize(finer.values, shape, edges, sigma)
        levels.append(
            Level(values, None if finer.present is None else ops.resize(finer.present, shape, edges, sigma))
        )
    return levels
