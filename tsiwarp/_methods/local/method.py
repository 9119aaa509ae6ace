"""The default method: one window for each interval.

The interval's two frames and a neighbour on each side are warped. A fifth frame tests the trajectories,
and serves the plain polynomial in time. The chooser decides how much each candidate counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import chooser, features, network, trajectory
from tsiwarp._methods.local.blend import Blend
from tsiwarp._methods.local.candidates import CANDIDATES
from tsiwarp._methods.local.drift import drift
from tsiwarp._methods.local.gauss_newton import levels_of, train_trajectories
from tsiwarp._methods.local.interval import Interval, with_neighbours, within_reach
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.local.still_layer import beneath, has_still_layer
from tsiwarp._methods.protocol import Arrays, Learned, Span, interval_times
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import Maps, Scores, measure_alignment
from tsiwarp._trust.ambiguity import is_gradual, with_ambiguity
from tsiwarp._trust.diagnosis import beyond_cut, is_gross, without_cuts

MEMBERS = 5


class _Fit(NamedTuple):
    fields: Tensor
    dense: Tensor  # the same on the level that is measured
    scores: Scores
    maps: Maps


def _measured(fields: Tensor, space: Space, small: Level, nodes: Tensor, left: int) -> _Fit:
    dense, mix = small.space.resample_moves(fields, space), trajectory.basis(nodes, len(fields)).to(fields)
    return _Fit(fields, dense, *measure_alignment(small, dense, mix, nodes, left))


@dataclass(frozen=True)
class Local:
    settings: Settings

    def limits(self, times: np.ndarray) -> tuple[float, float]:
        return float(times[0]), float(times[-1])

    def count(self, times: np.ndarray) -> int:
        return len(times) - 1

    def span(self, times: np.ndarray, number: int) -> Span:
        first = max(min(number - 1, len(times) - MEMBERS), 0)
        return Span(
            number, range(first, min(first + MEMBERS, len(times))), number - first, number - first + 1
        )

    def serving(self, interval: int) -> int:
        return interval

    def snapshots(self, frames: Frames, left: int) -> slice:
        return with_neighbours(left) if self.settings.neighbours else slice(left, left + 2)

    def _neighbours_alone(self, level: Level, times: Tensor, left: int) -> dict[str, float]:
        """How the outer pairs align on their own, since a cut in the middle drags them along."""
        nodes, scores = torch.tensor([-0.5, 0.5], dtype=torch.float64), {}
        for name, first in {"before": left - 1, "after": left + 1}.items():
            if 0 <= first < level.values.shape[1] - 1:
                levels = levels_of(level.only([first, first + 1]), self.settings)
                scores[name] = self._fit(levels, levels[0], nodes, 0).scores.mismatch
                scores[name] /= float(times[first + 1] - times[first])
        return scores

    def _fit(
        self, levels: list[Level], small: Level, nodes: Tensor, left: int, whole: Callable[[], bool] = bool
    ) -> _Fit:
        """A neighbour from beyond a scene cut spoils the fit, which is then made again without it.

        `whole` tells whether the frames are known to have no cut.
        """
        used = within_reach(nodes)
        while True:
            fields = train_trajectories(levels, nodes, left, used, self.settings)
            fit = _measured(fields, levels[0].space, small, nodes, left)
            if (is_gross(fit.scores) or beyond_cut(fit.scores, left)) and whole():
                return fit._replace(scores=without_cuts(fit.scores))
            if is_gross(fit.scores) and len(nodes) > 2:
                fit = fit._replace(scores=fit.scores._replace(**self._neighbours_alone(small, nodes, left)))
            if not (dropped := [k for k in beyond_cut(fit.scores, left) if used[k]]):
                return fit
            used = [keep and k not in dropped for k, keep in enumerate(used)]

    def _drift(self, frames: Frames, finest: Level, coarse: Level, left: int, fields: Tensor) -> Tensor:
        """Each channel's broad change, as a share of the interval's range, so that it has no units."""
        if len(coarse.values) < len(finest.values):
            values = coarse.space.resample(frames.values.detach()).transpose(0, 1)
            coarse = finest._replace(space=coarse.space, values=values)
        pair, speed = slice(left, left + 2), coarse.space.resample_moves(fields[:1], frames.space, 0.5)
        reach = frames.reach(pair)
        spans = reach.new_tensor([high - low for low, high in finest.ranges or []]).view(reach.shape)
        return drift(coarse.only(pair), speed) * (spans / reach).nan_to_num(0, 0).clamp(max=1e6).float()

    def _levels(self, frames: Frames) -> tuple[list[Level], Level]:
        """The pyramid, and the level of it on which a fit is measured."""
        settings, finest = self.settings, frames.level().combined(self.settings.channel_share)
        if frames.derived(has_still_layer):
            values = torch.stack([beneath(finest.channel(c), frames) for c in range(len(finest.values))])
            finest = finest._replace(values=values, ranges=None)
        levels = levels_of(finest if frames.large or settings.skip_levels else finest.scaled(), settings)
        depth = settings.skip_levels + 1 + settings.is_wide(frames.space.sides)
        return levels, levels[min(depth, len(levels) - 1)]

    def analyse(self, frames: Frames, left: int) -> tuple[Learned, features.Features]:
        """All of the fit that does not depend on the chooser's weights."""
        (levels, small), chosen = self._levels(frames), with_neighbours(left)
        times = interval_times(frames.times, left)
        fit = self._fit(
            [level.only(chosen) for level in levels],
            small.only(chosen),
            times[chosen],
            min(left, 1),
            partial(is_gradual, small, times),
        )
        scores = with_ambiguity(fit.scores, fit.maps, small, fit.dense[:1], times, left)
        learned = {
            "fields": fit.fields,
            "drift": self._drift(frames, frames.level(), levels[:4][-1], left, fit.fields),
            "scores": torch.tensor(scores, dtype=torch.float32),
        }
        interval = Interval(frames, left, self.settings, learned)
        for candidate in CANDIDATES:
            learned |= candidate.learn(interval, small)
        if (share := prod(candidate.unexplained(interval) for candidate in CANDIDATES)) < 1:
            scores = scores._replace(erratic=share * scores.erratic, folded=share * scores.folded)
            learned["scores"] = torch.tensor(scores, dtype=torch.float32)
        return learned, features.gather(Interval(frames, left, self.settings, learned), small, fit.maps)

    def train(self, frames: Frames, left: int) -> Learned:
        with torch.inference_mode(frames.space.allows_inference_mode), torch.no_grad():
            learned, found = self.analyse(frames, left)
            learned["context"] = chooser.context_planes(found)
        learned["chooser"] = torch.tensor(network.signature(), dtype=torch.float32)
        return {name: value.clone() for name, value in learned.items()}

    @torch.no_grad()
    def _context(self, interval: Interval) -> Tensor:
        frames, left, chosen = interval.frames, interval.left, with_neighbours(interval.left)
        small, fields = self._levels(frames)[1], interval.learned["fields"]
        maps = _measured(fields, frames.space, small.only(chosen), interval.times[chosen], min(left, 1)).maps
        return chooser.context_planes(features.gather(interval, small, maps))

    def unpack(self, frames: Frames, left: int, learned: Learned) -> Blend:
        """A fit that was saved with another chooser keeps its trajectories, and gets a new context."""
        learned = {name: value.to(frames.raw.device) for name, value in learned.items()}
        interval = Interval(frames, left, self.settings, learned)
        if "context" not in learned or learned["chooser"].tolist() != network.signature():
            learned["context"] = self._context(interval)
        return Blend(interval)

    def accepts(self, learned: Arrays, channels: int, space: Space, members: int) -> bool:
        dims, rest = len(space.shape), dict(learned)
        for candidate in CANDIDATES:
            own = {name: rest.pop(name) for name in learned if name.startswith(f"{candidate.name}.")}
            if not candidate.accepts(own, space):
                return False
        leading = {"fields": (min(members - 1, 2), space.dims), "drift": (channels,)}
        if "chooser" in rest and "context" in rest:
            current = rest.pop("chooser").tolist() == network.signature()
            leading["context"] = (chooser.planes(),) if current else rest["context"].shape[:1]
        return set(rest) == {*leading, "scores"} and all(
            rest[name].shape[:-dims] == shape and space.has_resolution(rest[name].shape[-dims:])
            for name, shape in leading.items()
        )
