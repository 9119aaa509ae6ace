"""Polynomials in place, for smooth change: through all the frames, and without the farthest."""

import torch
from torch import Tensor

from tsiwarp._core.lagrange import lagrange_weights, last_term, last_term_at_zero
from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._space.pyramid import Level


class Polynomial(Candidate):
    name = "polynomial"
    variants = ("highest", "lower")
    misfits = ("last_term",)

    @classmethod
    def survey(cls, interval: Interval, level: Level) -> list[Tensor]:
        values = level.scaled().values
        weights = last_term_at_zero(tuple(interval.times.tolist()))
        return [torch.tensordot(weights.to(values), values, ([0], [1])).abs_().sum(0)]

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return interval.continued

    def at(self, query: Query, default: Tensor) -> Proposer:
        times = self.interval.times
        weights = torch.stack([lagrange_weights(times, query.s), last_term(times, query.s)]).to(default)

        def propose(points: Points) -> Proposal:
            rise, last = torch.tensordot(weights, points.frames - points.plain, 1)
            return Proposal([highest := points.plain + rise, highest - last], [last / (query.height + 1e-3)])

        return propose
