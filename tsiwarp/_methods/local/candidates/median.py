"""The median in time, which is the background, as far as the aligned frames allow it."""

from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query


class Median(Candidate):
    name = "median"
    variants = ("within_aligned",)
    misfits = ("deviation",)

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return interval.continued

    def at(self, query: Query, default: Tensor) -> Proposer:
        def propose(points: Points) -> Proposal:
            median = ops.median(points.frames)
            value = points.faded(median.clamp(*points.aligned_range))
            return Proposal([value], [(points.frames - median).abs().mean(0)])

        return propose
