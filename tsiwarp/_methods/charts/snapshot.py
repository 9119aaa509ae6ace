"""One sample's frame, made ready for fitting and for sampling."""

import torch
from torch import Tensor

from tsiwarp._methods.frames import Frames
from tsiwarp._process import lazy
from tsiwarp._space.space import Space


class Snapshot:
    """`raw` is `(C, *space.shape)`, with NaN for no data."""

    def __init__(self, raw: Tensor, mask: Tensor | None, space: Space, alpha: bool) -> None:
        self.raw, self.space, self.frames = raw, space, Frames(raw[None], [0.0], mask, space, alpha)

    @lazy
    def values(self) -> Tensor:
        """With its holes filled, and its colours multiplied by any opacity."""
        frames = self.frames
        return frames.values[0] + frames.offset if frames.shifted else frames.values[0]

    @lazy
    def _prepared(self) -> object:
        return self.space.prepare(self.frames.values)

    def warp(self, move: Tensor) -> Tensor:
        """By a `(D, *nodes)` field at any resolution. Beyond an open edge, the edge's value continues."""
        frames, field = self.frames, self.space.resample(move[None].to(self.raw))
        moved = self.space.displace(frames.values, field, field.new_ones(1, 1), self._prepared)[0][0]
        return moved + frames.offset if frames.shifted else moved

    def landing(self, values: Tensor, move: Tensor, nearest: bool = False) -> Tensor:
        """Other values of this snapshot, `(C, *space.shape)`, moved as it is."""
        field = self.space.resample(move[None].to(self.raw))
        arguments = values[None].to(field), field, torch.ones(1, 1).to(field)
        return (self.space.nearest(*arguments) if nearest else self.space.displace(*arguments)[0])[0]
