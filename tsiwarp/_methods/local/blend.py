"""A fitted window's queries: the default everywhere, and the chooser's mix where that may be better."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tsiwarp._core import heap, ops
from tsiwarp._methods.aligned import Aligned, Motion
from tsiwarp._methods.local import chooser, network
from tsiwarp._methods.local.candidates import CANDIDATES, DEFAULT
from tsiwarp._methods.local.candidates.candidate import Candidate
from tsiwarp._methods.local.chooser import Context, Options
from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._methods.local.still_points import freedom
from tsiwarp._methods.protocol import interval_times
from tsiwarp._process import lazy
from tsiwarp._trust.diagnosis import lost

AT_ONCE = 16_000  # points; their options should stay in the processor's cache


class Blend:
    def __init__(self, interval: Interval) -> None:
        self.interval, self.space, self.default = interval, interval.frames.space, DEFAULT(interval)
        self.nodes = self.space.holding(interval.learned["fields"])

    @lazy
    def _others(self) -> list[Candidate | None]:
        return [kind(self.interval) if kind.applies(self.interval) else None for kind in CANDIDATES[1:]]

    @lazy
    def adds_up(self) -> bool:
        return any(kind.adds_up and kind.applies(self.interval) for kind in CANDIDATES)

    @lazy
    def _context(self) -> Tensor:
        """On the trajectories' nodes, which are fine enough for it."""
        return self.nodes.resample(self.interval.learned["context"].to(self.interval.frames.raw)).flatten(1)

    @lazy
    def _gate(self) -> Tensor:
        return chooser.gate(Context.of(self._context).gain, chooser.least_gain(self.interval))

    @lazy
    def _open(self) -> Tensor | None:
        """The flattened points at which a choice is made, if there are any."""
        return ops.take(self._gate > 0, self.space.owners(self.nodes)) if self._gate.any() else None

    def _s(self, t: Tensor) -> Tensor:
        return interval_times(self.interval.frames.times, self.interval.left, t)

    def motion(self, t: Tensor) -> Motion:
        return self.interval.motion(self._s(t), self.interval.warped)

    def query(self, t: Tensor, aligned: Aligned) -> Query:
        return Query(self.interval, self._s(t), aligned)

    def options(self, query: Query, default: Tensor, index: Tensor) -> Iterator[tuple[Points, Options]]:
        """At these points of the flattened space, some at a time."""
        if not len(index):
            return
        proposers = [own.at(query, default) if own else None for own in (self.default, *self._others)]
        heap.release(default)
        for some in index.int().tensor_split(-(-len(index) // AT_ONCE)):
            points = Points(query, some, default)
            proposals = [propose(points) if propose else None for propose in proposers]
            yield points, Options.of(proposals, points.default)

    def _chosen(self, points: Points, options: Options, error: Tensor | None) -> Tensor:
        networks = network.networks(points.default.dtype, points.default.device)
        patches = ops.take(self.space.owners(self.nodes), points.index)
        context, gate = Context.of(ops.take(self._context, patches)), ops.take(self._gate, patches)
        inputs = torch.cat([context.state, chooser.point_features(options, points, context.scale)])
        weights = chooser.weights_from(network.run(networks.choice, inputs), options.offered[:, None])
        made = ops.mixed(options.values, weights * gate)
        if self.adds_up:
            made = ops.held_within(made, *chooser.bounds(options, points))
        if error is not None:
            with torch.no_grad():
                logits = network.run(networks.error, inputs)
                terms = chooser.error_terms(options, points, points.take(error))
                estimate = chooser.estimate(logits, terms, options.values, weights, made, points.plain)
                # Another motion that fits as well disagrees with this one about as much as a blend does.
                rival = min(self.interval.scores.ambiguous, 1) * (made - points.plain).abs()
                error.view(len(error), -1)[:, points.index] = estimate.maximum(rival)
        return made

    def _made(self, query: Query, error: Tensor | None) -> Tensor:
        """An `error` of the aligned frames alone is replaced by the result's."""
        default, (still, free) = self.default.everywhere(query), freedom(query)
        needed = self._open if error is None else default.new_ones(self.space.size, dtype=torch.bool)
        result = (
            default.flatten(1).clone() if default.requires_grad or needed is not None else default.flatten(1)
        )
        if self.adds_up:
            result = ops.held_within(result, *self.interval.frames.extremes)
        if needed is not None:
            index = ops.nonzero(needed.index_fill(0, still[free == 0].long(), False))
            for points, options in self.options(query, default, index):
                ops.put(result, points.index, self._chosen(points, options, error))
            for candidate in filter(None, self._others):
                result = candidate.refined(query, result.view(default.shape)).flatten(1)
        if not self.adds_up and (chance := lost(self.interval.scores)):
            first, second = self.interval.frames.values[self.interval.pair].flatten(2)
            result = torch.lerp(result, torch.lerp(first, second, query.share), chance)
        if len(still):
            points = Points(query, still, result.view(default.shape))
            ops.put(result, still, torch.lerp(points.plain, points.default, free))
            if error is not None:
                error.view(len(error), -1)[:, still] *= free.detach()
        return result.view(default.shape)

    def blend(self, t: Tensor, aligned: Aligned) -> Tensor:
        return self._made(self.query(t, aligned), None)

    def blend_and_error(self, t: Tensor, aligned: Aligned, aligned_error: Tensor) -> tuple[Tensor, Tensor]:
        error = aligned_error.detach().contiguous()
        return self._made(self.query(t, aligned), error), error
