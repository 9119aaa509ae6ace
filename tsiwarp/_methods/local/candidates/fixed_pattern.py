"""Move the picture beneath a fine pattern that stays put: a grid, lettering, dither or a sensor's own."""

import torch
from torch import Tensor

from tsiwarp._methods.local.candidates.along_trajectories import linear_blend
from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._methods.local.still_layer import beneath, has_still_layer
from tsiwarp._process import lazy


class FixedPattern(Candidate):
    name = "fixed_pattern"
    variants = ("restored",)
    misfits = ("mismatch", "layer", "end_mismatch", "earlier_variation", "later_variation")
    corrects = True

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return interval.frames.derived(has_still_layer)

    def _prepare(self, channel: int) -> tuple[Tensor, object]:
        frames = self.interval.frames
        pair = beneath(frames.values[:, channel], frames)[self.interval.pair, None].clone()
        return pair, frames.prepare(pair)

    @lazy
    def _prepared(self) -> list[tuple[Tensor, object]]:
        frames = self.interval.frames
        return [] if frames.large else list(map(self._prepare, range(frames.values.shape[1])))

    def at(self, query: Query, default: Tensor) -> Proposer:
        interval, space, units = (
            self.interval,
            self.interval.frames.space,
            self.interval.frames.units[:, None],
        )
        fields, mix = query.aligned.motion.fields, query.aligned.motion.mix[query.pair]
        planes = default.new_empty(3, *default.shape)
        for c in range(len(default)):
            pair, prepared = self._prepared[c] if self._prepared else self._prepare(c)
            warped, valid = space.displace(pair, fields, mix, prepared)
            planes[0, c] = linear_blend(warped, valid, query.s)[0]
            planes[1, c] = warped[1, 0] - warped[0, 0]
            planes[2, c] = torch.lerp(pair[0, 0], pair[1, 0], query.share)
        # A trajectory that ends where nothing ever changes has run into something that stands in its way.
        ends = space.displace(interval.frames.variation.expand(2, 1, *space.shape), fields, mix)[0]

        def propose(points: Points) -> Proposal:
            moved, mismatch, unmoved = points.take(planes)
            layer, missed = points.plain - unmoved, interval.end_mismatch(points.index)
            return Proposal([moved + layer], [mismatch, layer, missed, *(points.take(ends) / units)])

        return propose
