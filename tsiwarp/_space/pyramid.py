"""A window's frames at ever coarser resolution."""

from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._space.space import Space

PROBES = 4096  # points at which the channels are compared


class Level(NamedTuple):
    """Frames and, if they have holes, each point's share of data; both `(C, K, *space.shape)`.

    With `ranges`, the values still have their units and are scaled as they are used, which saves a copy.
    """

    space: Space
    values: Tensor
    present: Tensor | None
    ranges: list[tuple[float, float]] | None = None
    scale: float = 1.0  # its spacing, in that of the finest level

    def channel(self, index: int) -> Tensor:
        """`(K, *shape)` in float32, near [0, 1]. Hot pixels are clipped."""
        if self.ranges is None:
            return self.values[index]
        low, high = self.ranges[index]
        return (self.values[index] - low).div_(high - low or 1).clamp_(-1, 2).float().contiguous()

    def scaled(self) -> "Level":
        if self.ranges is None:
            return self
        return self._replace(
            values=torch.stack([self.channel(c) for c in range(len(self.values))]), ranges=None
        )

    def combined(self, share: float) -> "Level":
        """The fewest principal channels that hold this share of the change between frames."""
        channels = len(self.values)
        if channels == 1 or self.present is not None or self.ranges is None:
            return self
        every = max(round((self.space.size / PROBES) ** (1 / len(self.space.shape))), 1)
        strides = (slice(None),) * 2 + (slice(None, None, every),) * len(self.space.shape)
        probes = self._replace(values=self.values[strides])
        changes = probes.scaled().values.diff(dim=1).flatten(1).double()
        sizes, axes = torch.linalg.eigh(changes / (changes.square().sum(0).sqrt() + 1e-9) @ changes.T)
        rank = channels - int((sizes.cumsum(0) <= (1 - share) * sizes.sum()).sum())
        if not 0 < rank < channels:
            return self
        lows, highs = torch.tensor(self.ranges, dtype=torch.float64, device=axes.device).T
        factors = axes[:, -rank:].T * (rank / channels) ** 0.5 / torch.where(highs > lows, highs - lows, 1)
        middles = (factors @ (lows + highs) / 2)[:, None].to(self.values)
        values = self.values.new_empty(rank, *self.values.shape[1:], dtype=torch.float32)
        for k, frame in enumerate(self.values.unbind(1)):
            values[:, k] = torch.addmm(middles, factors.to(frame), frame.flatten(1), beta=-1).view(
                values[:, k].shape
            )
        values.clamp_(-1.5 * rank**0.5, 1.5 * rank**0.5)
        return self._replace(values=values, ranges=None)

    def only(self, frames: slice | list[int]) -> "Level":
        return self._replace(
            values=self.values[:, frames], present=None if self.present is None else self.present[:, frames]
        )

    def slopes(self, times: Tensor) -> Tensor:
        """`(C, K - 1, *shape)`: the secants in time."""
        values = self.scaled().values
        return values.diff(dim=1).div_(times.diff().to(values).view(-1, *[1] * len(self.space.shape)))

    def aligned(self, channel: int, fields: Tensor, mix: Tensor) -> tuple[Tensor, Tensor]:
        """One channel's frames moved as in `Space.displace`, and where they hold data; both `(K, *shape)`."""
        images = [self.channel(channel), *([] if self.present is None else [self.present[channel]])]
        warped, valid = self.space.displace(
            torch.stack(images, 1) if images[1:] else images[0][:, None], fields, mix
        )
        if self.present is not None:
            valid *= warped[:, 1:] ** 4
        return warped[:, 0].contiguous(), valid[:, 0]


def pyramid(
    finest: Level, shrink: float = 0.6, coarsest: int = 6, thinnest: int = 16, sigma: float = 0.5
) -> list[Level]:
    """Levels from fine to coarse."""
    levels = [finest]
    for space, scale in finest.space.pyramid(shrink, coarsest, thinnest)[1:]:
        if (finer := levels[-1]).ranges:
            values = torch.stack([space.resample(finer.channel(c), sigma) for c in range(len(finer.ranges))])
        else:
            values = space.resample(finer.values, sigma)
        levels.append(
            Level(
                space,
                values,
                None if finer.present is None else space.resample(finer.present, sigma),
                scale=scale,
            )
        )
    return levels
