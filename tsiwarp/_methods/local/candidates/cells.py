"""For a plot that shows each cell as a block of pixels: the cells' values move, and their edges stay put."""

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import trajectory
from tsiwarp._methods.local.candidates.along_trajectories import guarded_blend, linear_blend
from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.gauss_newton import levels_of, train_trajectories
from tsiwarp._methods.local.interval import Interval, Points, Query, with_neighbours
from tsiwarp._methods.local.lattice import cell_means, find_lattice
from tsiwarp._methods.protocol import Arrays, Learned
from tsiwarp._process import lazy
from tsiwarp._space.pixels import Pixels, pixels
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space

STARTS = "cells.starts"  # 1 for each pixel that begins a new cell, axis after axis
RAGGED = 0.3  # share of the change that varies within the cells, from which it is not theirs
LASTING = 0.2  # share of the steps between cells that both frames must have
FIELDS = "cells.fields"  # the trajectories, in cells


def _owners(starts: Tensor, space: Space) -> list[Tensor]:
    """For each axis, the cell of each pixel."""
    return [(own > 0).cumsum(0) - int(own[0] > 0) for own in starts.split(list(space.shape))]


def _on_cells(frames: Frames, owners: list[Tensor], chosen: slice) -> Frames:
    assert isinstance(frames.space, Pixels)
    means = cell_means(frames.values[chosen], owners)
    return Frames(means, frames.times[chosen], None, pixels(tuple(means.shape[2:]), frames.space.edges))


class Cells(Candidate):
    name = "cells"
    variants = ("cubic", "linear")
    misfits = ("mismatch", "off_lattice")
    corrects = True

    @classmethod
    def learn(cls, interval: Interval, level: Level) -> Learned:
        frames, chosen, settings = interval.frames, with_neighbours(interval.left), interval.settings
        if not isinstance(frames.space, Pixels) or (found := find_lattice(frames.values[chosen])) is None:
            return {}
        starts = torch.from_numpy(np.concatenate(found)).to(interval.learned["fields"])
        cells = _on_cells(frames, _owners(starts, frames.space), chosen).level()
        times, left = interval.times[chosen], interval.left - chosen.start
        used = [*interval.neighbours[:left], True, True, interval.neighbours[1]][: len(times)]
        levels = levels_of(cells.combined(settings.channel_share).scaled(), settings)
        return {STARTS: starts, FIELDS: train_trajectories(levels, times, left, used, settings)}

    @classmethod
    def accepts(cls, learned: Arrays, space: Space) -> bool:
        return not learned or (
            isinstance(space, Pixels)
            and set(learned) == {STARTS, FIELDS}
            and learned[STARTS].shape == (sum(space.shape),)
            and learned[FIELDS].shape[: -space.dims] in ((1, space.dims), (2, space.dims))
        )

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return STARTS in interval.learned

    @lazy
    def _owners(self) -> list[Tensor]:
        return _owners(self.interval.learned[STARTS].to(self.interval.frames.raw), self.interval.frames.space)

    @lazy
    def _lattice(self) -> tuple[Frames, Tensor]:
        """The frames on the cells, and each pixel's place among those."""
        frames, owners = self.interval.frames, self._owners
        cells, index = _on_cells(frames, owners, self.interval.warped), owners[0].new_zeros(())
        for owner, size in zip(owners, cells.space.shape, strict=True):
            index = index[..., None] * size + owner
        return cells, index.flatten().int()

    @lazy
    def _prepared(self) -> object:
        return self._lattice[0].space.prepare(self._lattice[0].values)

    def at(self, query: Query, default: Tensor) -> Proposer:
        interval, (cells, owner) = self.interval, self._lattice
        fields, nodes = interval.learned[FIELDS].to(default), interval.times[interval.warped]
        fields = trajectory.with_damped_bend(fields, interval.settings.bend_damping, cells.space)
        motion = trajectory.seen_from(fields, nodes, query.s, cells.space)
        warped, valid = cells.space.displace(cells.values, *motion, self._prepared)
        (first, second), (early, late) = cells.values[query.pair], warped[query.pair]
        limits = torch.zeros_like(first), cells.reach(query.pair), query.s
        weights = [side / 2 for side in interval.neighbours]
        made = [
            guarded_blend(warped, valid, nodes, query.pair.start, weights, *limits),
            linear_blend(warped[query.pair], valid[query.pair], query.s),
        ]
        plain = torch.lerp(first, second, query.share)
        table = torch.stack([*(own - plain for own in made), late - early, second - first]).flatten(2)

        def propose(points: Points) -> Proposal:
            *gains, mismatch, change = ops.take(table, owner[points.index])
            off_lattice = points.pair[1] - points.pair[0] - change
            return Proposal([points.plain + gain for gain in gains], [mismatch, off_lattice])

        return propose

    def _on_pixels(self, values: Tensor) -> Tensor:
        return ops.take(values.flatten(1), self._lattice[1]).view(-1, *self.interval.frames.space.shape)

    @lazy
    def _exactness(self) -> Tensor:
        """From 0 to 1 on the pixels: whether what changes nearby does so cell by cell, between lasting edges.

        A front that moves evenly makes a lattice too, but each frame has only one of its edges.
        """
        frames, space = self.interval.frames, self._lattice[0].space
        pair = frames.values[self.interval.pair].detach() * frames.units.view(-1, *[1] * space.dims)
        means = cell_means(pair, self._owners)
        change = pair[1] - pair[0]
        off = (change - self._on_pixels(means[1] - means[0])).abs_()
        sizes = cell_means(torch.stack([off.sum(0), change.abs_().sum(0)])[None], self._owners)[0]
        steps = torch.stack([means - means.roll(1, axis) for axis in range(2, means.ndim)]).abs_().sum(2)
        edges = torch.stack([steps.amin(1).sum(0), steps.amax(1).sum(0)]) * (sizes[1] > 0)
        off, whole, lasting, all_edges = space.blur(torch.cat([sizes, edges]), 2.0)
        cellwise = (2 - 2 * (off + 1e-7) / (whole + 1e-7) / RAGGED).clamp(0, 1)
        return self._on_pixels(
            (cellwise * (2 * lasting / (all_edges + 1e-7) / LASTING - 1).clamp(0, 1))[None]
        )

    def refined(self, query: Query, result: Tensor) -> Tensor:
        """A choice at each point would draw edges inside the cells."""
        first, second = self.interval.frames.values[self.interval.pair]
        gain = result - torch.lerp(first, second, query.share)
        return result + self._exactness * (self._on_pixels(cell_means(gain[None], self._owners)[0]) - gain)
