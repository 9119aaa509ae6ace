"""Transformed snapshot interpolation itself: blend the aligned frames with Lagrange weights."""

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.local import trajectory
from tsiwarp._methods.local.candidates.candidate import Candidate, Proposal, Proposer
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._process import lazy
from tsiwarp._space.pyramid import Level


def guarded_blend(
    warped: Tensor, valid: Tensor, nodes: Tensor, left: int, weights: list[float], drift: Tensor,
    reach: Tensor, s: Tensor,
) -> Tensor:  # fmt: skip
    """A linear blend of the interval's frames, plus the curvature that their neighbours show.

    With both neighbours' `weights` at a half, this is the cubic Lagrange blend at the middle of even frames.
    A frame without data at a point leaves that point to the other, which then changes by `drift` over the
    interval. No neighbour counts as straying by more than `reach`, which keeps its hot pixels out.
    """
    # A frame of the interval stands in for a missing neighbour, and strays by zero.
    order = [max(left - 1, 0), left, left + 1, min(left + 2, len(nodes) - 1)]
    places = [node + 0.5 for node in map(nodes.tolist().__getitem__, order[::3])]
    share = (s + 0.5).to(warped)
    scales = [weight / (place * (place - 1) or 1) for weight, place in zip(weights, places, strict=True)]
    if kernels := ops.fused(warped, valid, share):
        result, (count, channels), at = ops.empty(warped, *warped.shape[1:]), warped.shape[:2], float(share)
        numbers = warped.new_tensor([at, *places, *(at * (at - 1) * scale for scale in scales)]).numpy()
        planes = ops.array(warped, count, channels, -1), ops.array(valid, count, valid.shape[1], -1)
        limits = ops.array(drift, channels, -1), ops.array(reach, -1)
        kernels.blend(*planes, *limits, tuple(order), numbers, ops.array(result, channels, -1))
        return result
    first, reach = warped[left], reach.view(-1, *[1] * (warped.ndim - 2))
    change, both = warped[left + 1] - first, valid[left] * valid[left + 1]
    pull = (valid[left + 1] + 1e-4) * share
    taken = pull / (pull + (valid[left] + 1e-4) * (1 - share)) if 0 <= share <= 1 else share
    result = first + taken * change + (share - taken) * drift
    for outer, place, scale in zip(order[::3], places, scales, strict=True):
        surprise = warped[outer] - first - place * change
        result = result + surprise.clamp(-reach, reach) * (
            both * valid[outer] * (share * (share - 1) * scale)
        )
    return result


def linear_blend(pair: Tensor, valid: Tensor, s: Tensor) -> Tensor:
    nodes, zero = torch.tensor([-0.5, 0.5], dtype=torch.float64), torch.zeros_like(pair[0])
    return guarded_blend(pair, valid, nodes, 0, [0, 0], zero, pair.new_zeros(len(zero)), s)


class AlongTrajectories(Candidate):
    name = "along_trajectories"
    variants = ("cubic", "curved_as_before", "curved_as_after", "limited", "averaged", "earlier", "later")
    misfits = ("mismatch", "mismatch_nearby", "unseen")

    @classmethod
    def survey(cls, interval: Interval, level: Level) -> list[Tensor]:
        """The mismatch of a frame that the fit did not see, at the end of the trajectories."""
        times, left, total = interval.times, interval.left, level.values.new_zeros(level.space.shape).float()
        if interval.settings.neighbours and (left + 3 < len(times) or left >= 2):
            pair = slice(left + 2, left + 4) if left + 3 < len(times) else slice(left - 2, left)
            fields = level.space.resample_moves(interval.learned["fields"], interval.frames.space)
            mix = trajectory.basis(times[pair], len(fields)).to(fields)
            for channel in range(len(level.values)):
                warped, valid = level.only(pair).aligned(channel, fields, mix)
                total += (warped[1] - warped[0]).abs_().mul_(valid[0] * valid[1] / float(times[pair].diff()))
        return [total]

    @lazy
    def _reach(self) -> Tensor:
        return self.interval.frames.reach(self.interval.pair)

    @lazy
    def _drift(self) -> Tensor:
        """A point is not taken to drift by more than it changes in place."""
        frames = self.interval.frames
        drift = frames.space.resample(self.interval.learned["drift"].to(frames.raw) * self._reach)
        return ops.within_change(drift, *frames.values[self.interval.pair].detach())

    def _blend(self, query: Query, warped: Tensor, valid: Tensor, drift: Tensor, *weights: float) -> Tensor:
        interval = self.interval
        used = [weight * side for weight, side in zip(weights, interval.neighbours, strict=True)]
        nodes = interval.times[interval.warped]
        return guarded_blend(warped, valid, nodes, query.pair.start, used, drift, self._reach, query.s)

    def everywhere(self, query: Query) -> Tensor:
        return self._blend(query, query.aligned.warped, query.aligned.valid, self._drift, 0.5, 0.5)

    def at(self, query: Query, default: Tensor) -> Proposer:
        frames, (earlier, later) = self.interval.frames, query.aligned.warped[query.pair]
        mismatch = torch.zeros_like(earlier[0])
        for a, b, unit in zip(earlier, later, frames.units.tolist(), strict=True):
            mismatch.add_((b - a).abs_(), alpha=unit / len(earlier))
        nearby = frames.space.blur(mismatch, 1.2)

        def propose(points: Points) -> Proposal:
            warped, valid, drift = points.warped, points.take(query.aligned.valid), points.take(self._drift)
            (first, second), seen = warped[query.pair], valid[query.pair]
            linear, before = (self._blend(query, warped, valid, drift, weight, 0) for weight in (0, 1))
            after = torch.lerp(before, points.default, 2)
            curves = [
                before,
                after,
                ops.median([linear, before, after]),
                torch.lerp(linear, points.default, -3),
            ]
            lopsided = [torch.lerp(first, second, share) for share in query.lopsided]
            unseen = (points.default - points.plain) * (1 - seen[0] * seen[1])
            return Proposal(
                [points.default, *curves, *lopsided],
                [second - first, points.take(nearby) / frames.units[:, None], unseen],
            )

        return propose
