"""The default with less or with more of its finest detail, for noise, and for sharp edges."""

import torch
from torch import Tensor

from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._space.pyramid import Level

WIDTH = 1.1  # of the blur, in points


class Denoised(Candidate):
    name = "denoised"
    variants = ("softened", "sharpened")
    misfits = ("detail",)

    @classmethod
    def survey(cls, interval: Interval, level: Level) -> list[Tensor]:
        frame = level.only(slice(interval.left, interval.left + 1)).scaled().values[:, 0]
        return [(frame - level.space.blur(frame, 1.0)).abs_().sum(0)]

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return interval.settings.denoise

    def at(self, query: Query, default: Tensor) -> Proposer:
        blurred = self.interval.frames.space.blur(default, WIDTH)

        def propose(points: Points) -> Proposal:
            smooth = points.take(blurred)
            limited = [
                own.clamp(*points.aligned_range) for own in (smooth, torch.lerp(smooth, points.default, 3))
            ]
            return Proposal(list(map(points.faded, limited)), [points.default - smooth])

        return propose
