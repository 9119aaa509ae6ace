"""Move a window's snapshots to the time of a query."""

from bisect import bisect
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._methods.frames import Frames
from tsiwarp._process import lazy


class Motion(NamedTuple):
    """Snapshot `k` reaches the query's time by `mix[k] @ fields`."""

    fields: Tensor
    mix: Tensor


class Aligned(NamedTuple):
    motion: Motion
    warped: Tensor  # (K, C, *spatial)
    valid: Tensor  # (K, 1 or C, *spatial): falls to 0 in holes and beyond an open edge
    pair: list[int]  # the snapshots around the query, among the snapshots
    share: Tensor  # of the way from the first of those to the second


class Snapshots:
    """The `chosen` ones of the frames. Frame `left` and the next matter most."""

    def __init__(self, frames: Frames, chosen: slice | list[int], left: int) -> None:
        self.frames, self.chosen, self.left = frames, chosen, left
        self.times: list[float] = np.array(frames.times)[chosen].tolist()

    @lazy
    def _prepared(self) -> object:
        main = slice(0, None)
        if isinstance(self.chosen, slice):
            main = slice(self.left - self.chosen.start, self.left - self.chosen.start + 2)
        return self.frames.prepare(self.frames.values[self.chosen], main)

    def _warp(self, motion: Motion) -> tuple[Tensor, Tensor]:
        values, space = self.frames.values[self.chosen], self.frames.space
        if not self.frames.large:
            return space.displace(values, *motion, self._prepared)
        heap.release(values)
        warped, valid = torch.empty_like(values), torch.empty_like(values[:, :1])
        for k, c in product(range(len(values)), range(values.shape[1])):
            plane = values[k : k + 1, c : c + 1]
            warped[k : k + 1, c : c + 1], valid[k : k + 1] = space.displace(
                plane, motion.fields, motion.mix[k : k + 1], self.frames.prepare(plane)
            )
            heap.release(values)
        heap.release(warped)
        return warped, valid

    def moved(self, marks: Tensor, motion: Motion) -> Tensor:
        """Other values of each snapshot, sampled linearly."""
        return self.frames.space.displace(marks.to(motion.fields), *motion)[0]

    def align(self, motion: Motion, t: Tensor) -> Aligned:
        (warped, valid), times = self._warp(motion), self.times
        if self.frames.holes is not None:
            valid = valid * (1 - self.moved(self.frames.holes[self.chosen], motion))
        after = min(max(bisect(times, t.item()), 1), len(times) - 1)
        before = max(after - 1, 0)
        share = (t - times[before]) / (times[after] - times[before]) if after else t * 0
        return Aligned(motion, warped, valid, [before, after], share.to(warped))
