"""What the candidates for the blend are made from: an interval, a query in it, and some of its points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.aligned import Aligned, Motion
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import trajectory
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.protocol import Learned, interval_times
from tsiwarp._process import lazy
from tsiwarp._trust.alignment import Scores
from tsiwarp._trust.diagnosis import beyond_cut

FARTHEST = 8  # a neighbour more interval lengths away than this, or nearer than its inverse, only misleads
UNEVEN = 6  # ratio of gaps beyond which nothing but a line in place can be trusted
PROBED = 13  # points, of which one is looked at for a mean


def with_neighbours(left: int) -> slice:
    return slice(max(left - 1, 0), left + 3)


def within_reach(times: Tensor) -> list[bool]:
    """For each of some `interval_times`, whether that frame is of use to the interval."""
    return [abs(s) < 0.5 + 1e-9 or 1 / FARTHEST <= abs(s) - 0.5 <= FARTHEST for s in times.tolist()]


@dataclass
class Interval:
    """Frame `left` and the next, among the frames of their window, with what has been learned of them."""

    frames: Frames
    left: int
    settings: Settings
    learned: Learned

    @lazy
    def times(self) -> Tensor:
        return interval_times(self.frames.times, self.left)

    @property
    def pair(self) -> slice:
        return slice(self.left, self.left + 2)

    @property
    def warped(self) -> slice:
        """The frames that a query samples."""
        return with_neighbours(self.left) if self.settings.neighbours else self.pair

    @lazy
    def scores(self) -> Scores:
        return Scores(*self.learned["scores"].tolist())

    @lazy
    def tolerated(self) -> float:
        """The tolerance, as a share of the change that the trajectories leave unexplained."""
        if not self.frames.tolerance:
            return 0.0
        first, second = self.frames.values[self.pair].detach().flatten(2)[..., ::PROBED]
        change = float(self.frames.units @ (second - first).abs().mean(1)) / len(first)
        return self.frames.tolerance / (change * min(self.scores.unexplained, 1) + 1e-12)

    @lazy
    def neighbours(self) -> list[bool]:
        """Whether the frame before and the frame after the interval continue it."""
        near, cut = within_reach(self.times), beyond_cut(self.scores, self.left)
        return [0 <= k < len(near) and near[k] and k not in cut for k in (self.left - 1, self.left + 2)]

    @lazy
    def continued(self) -> bool:
        """Whether a curve in time through all the frames makes sense."""
        count, gaps = len(self.times), self.times.diff().tolist()
        connected = sum(self.neighbours) == (self.left > 0) + (self.left + 2 < count)
        return count > 2 and connected and max(gaps) <= UNEVEN * min(gaps)

    @lazy
    def fields(self) -> Tensor:
        fields = self.learned["fields"].to(self.frames.raw)
        return trajectory.with_damped_bend(fields, self.settings.bend_damping, self.frames.space)

    def motion(self, s: Tensor, frames: slice) -> Motion:
        return Motion(*trajectory.seen_from(self.fields, self.times[frames], s, self.frames.space))

    @lazy
    def _end_mismatch(self) -> Tensor:
        space, values = self.frames.space, self.frames.values[self.pair].detach()
        speed, mix = space.resample(self.fields[:1]), values.new_tensor([[-1], [1]])
        found = torch.empty_like(values[0])
        for own, target in zip(values.split(1, 1), found, strict=True):
            swapped = space.displace(own, speed, mix)[0][:, 0]
            torch.maximum(swapped[0].sub_(own[1, 0]).abs_(), swapped[1].sub_(own[0, 0]).abs_(), out=target)
        return found.flatten(1)

    def end_mismatch(self, index: Tensor) -> Tensor:
        """`(C, points)`: by how much the motion fails to predict each of the two frames from the other.

        Unlike the mismatch of the aligned frames, this lies where the frames themselves have it.
        """
        return ops.take(self._end_mismatch, index)


@dataclass
class Query:
    interval: Interval
    s: Tensor  # from the interval's middle, in its lengths
    aligned: Aligned

    @lazy
    def share(self) -> Tensor:
        return (self.s + 0.5).to(self.aligned.warped)

    @lazy
    def height(self) -> Tensor:
        """1 in the middle and 0 at both frames; beyond them it grows again."""
        return (4 * self.share * (1 - self.share)).abs()

    @lazy
    def fade(self) -> Tensor:
        """For a change that must vanish at the frames and beyond them."""
        return (6 * torch.minimum(self.share, 1 - self.share)).clamp(0, 1)

    @lazy
    def lopsided(self) -> Tensor:
        """The shares of two blends that keep to the earlier and to the later frame as long as they can."""
        return self.share + self.fade * torch.stack([-self.share, 1 - self.share])

    @property
    def pair(self) -> slice:
        """The interval's two frames among the aligned ones."""
        first = self.interval.left - self.interval.warped.start
        return slice(first, first + 2)


@dataclass
class Points:
    """Some points of a query. Whatever is taken at them has them along its last axis."""

    query: Query
    index: Tensor  # into the flattened space
    whole_default: Tensor

    def take(self, values: Tensor) -> Tensor:
        return ops.take(values.flatten(-len(self.query.interval.frames.space.shape)), self.index)

    @lazy
    def default(self) -> Tensor:
        return self.take(self.whole_default)

    @lazy
    def frames(self) -> Tensor:
        return self.take(self.query.interval.frames.values)

    @lazy
    def pair(self) -> Tensor:
        return self.take(self.query.interval.frames.values[self.query.interval.pair])

    @lazy
    def warped(self) -> Tensor:
        return self.take(self.query.aligned.warped)

    @lazy
    def aligned_range(self) -> tuple[Tensor, Tensor]:
        """Of the interval's two frames, aligned."""
        first, second = self.warped[self.query.pair]
        return first.minimum(second), first.maximum(second)

    def faded(self, values: Tensor) -> Tensor:
        """The default near the frames' own times, and these values between."""
        return values if self.query.fade == 1 else torch.lerp(self.default, values, self.query.fade)

    @lazy
    def plain(self) -> Tensor:
        """The linear blend in place."""
        return torch.lerp(self.pair[0], self.pair[1], self.query.share)
