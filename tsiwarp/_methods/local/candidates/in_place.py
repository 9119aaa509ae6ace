"""The linear blend in place, for motion that cannot be found."""

from torch import Tensor

from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._space.pyramid import Level


class InPlace(Candidate):
    name = "in_place"
    variants = ("linear",)
    misfits = ("change",)

    @classmethod
    def survey(cls, interval: Interval, level: Level) -> list[Tensor]:
        """By how much the interval's secant differs from those beside it, or from zero if there is none."""
        around = level.slopes(interval.times)[:, max(interval.left - 1, 0) : interval.left + 2]
        return [(around.diff(dim=1) if around.shape[1] > 1 else around).abs().mean(1).sum(0)]

    def at(self, query: Query, default: Tensor) -> Proposer:
        def propose(points: Points) -> Proposal:
            return Proposal([points.plain], [points.pair[1] - points.pair[0]])

        return propose
