"""The default method: one window for each interval.

The interval's two frames and a neighbour on each side are warped. A fifth frame serves only the
plain polynomial in time, which takes over where the frames change smoothly.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._training.gauss_newton import train_trajectories
from tsiwarp._training.pyramid import Level, pyramid
from tsiwarp._training.settings import Settings
from tsiwarp._transforms import trajectory
from tsiwarp._windows import trust
from tsiwarp._windows.blend import damp_noise, guarded_blend, lagrange_blend
from tsiwarp._windows.frames import Frames
from tsiwarp._windows.method import Learned, Motion, Span, interval_times
from tsiwarp._windows.survey import Maps, Scores, survey
from tsiwarp._windows.verdict import strangers

MEMBERS = 5
FARTHEST = 8  # a neighbour more interval lengths away than this, or nearer than its inverse, only misleads


@dataclass(frozen=True)
class Local:
    settings: Settings

    def limits(self, times: np.ndarray) -> tuple[float, float]:
        return float(times[0]), float(times[-1])

    def count(self, times: np.ndarray) -> int:
        return len(times) - 1

    def span(self, times: np.ndarray, number: int) -> Span:
        first = max(min(number - 1, len(times) - MEMBERS), 0)
        return Span(number, range(first, min(first + MEMBERS, len(times))), number - first)

    def serving(self, interval: int) -> int:
        return interval

    def snapshots(self, frames: Frames, left: int) -> slice:
        return slice(max(left - 1, 0), left + 3)

    def _fit(self, levels: list[Level], small: Level, nodes: Tensor, left: int, frames: Frames) -> tuple[Tensor, Scores, Maps, list[bool]]:
        """A neighbour from beyond a scene cut spoils the fit, which is then made again without it."""
        used = [k in (left, left + 1) or 1 / FARTHEST <= abs(s) - 0.5 <= FARTHEST for k, s in enumerate(nodes.tolist())]
        while True:
            fields = train_trajectories(levels, nodes, left, used, frames.edges, self.settings)
            dense = ops.resize(trajectory.rescale(fields, frames.shape, small.shape), small.shape, frames.edges)
            scores, maps = survey(small, dense, trajectory.basis(nodes, len(fields)).to(fields), nodes, left, frames.edges)
            dropped = [k for k in strangers(scores, left) if used[k]]
            if not dropped:
                return fields, scores, maps, [0 <= k < len(used) and used[k] for k in (left - 1, left + 2)]
            used = [keep and k not in dropped for k, keep in enumerate(used)]

    def train(self, frames: Frames, left: int) -> Learned:
        settings, edges, chosen = self.settings, frames.edges, self.snapshots(frames, left)
        times, levels = interval_times(frames.times, left), pyramid(frames.level(), edges, settings)
        small = levels[min(settings.skip_levels + 1, len(levels) - 1)]
        fields, scores, maps, neighbours = self._fit([level.only(chosen) for level in levels], small.only(chosen), times[chosen], min(left, 1), frames)
        learned = {
            "fields": fields,
            "distrust": trust.distrust(maps, scores, edges, settings),
            "heed": trust.heed(maps, neighbours, edges, settings),
            "smooth": trust.smooth(small, times, maps, edges, settings),
            "scores": torch.tensor(scores, dtype=torch.float32),
        }
        if settings.denoise:
            learned["noise"] = trust.noise(levels[0].only(slice(left, left + 2)), ops.resize(fields[:1], frames.shape, edges), edges, settings)
        return learned

    def motion(self, frames: Frames, left: int, learned: Learned, t: Tensor) -> Motion:
        nodes, s = interval_times(frames.times, left)[self.snapshots(frames, left)], interval_times(frames.times, left, t)
        fields = learned["fields"].to(frames.raw)
        return Motion(*trajectory.seen_from(fields, nodes, s, frames.shape, frames.edges, self.settings.doubt))

    def blend(self, frames: Frames, left: int, learned: Learned, t: Tensor, warped: Tensor, valid: Tensor) -> Tensor:
        times, s = interval_times(frames.times, left), interval_times(frames.times, left, t)
        nodes, inner = times[self.snapshots(frames, left)], min(left, 1)

        def spread(patches: Tensor) -> Tensor:
            return ops.resize(patches.to(warped), frames.shape, frames.edges)

        heed = {k: spread(say) for k, say in zip((inner - 1, inner + 2), learned["heed"], strict=True) if say.any()}
        result = guarded_blend(warped, valid, nodes, inner, heed, s)
        if learned["distrust"].any():
            plain = torch.lerp(frames.values[left], frames.values[left + 1], (s + 0.5).to(result))
            result = torch.lerp(result, plain, spread(learned["distrust"]))
        if "noise" in learned and learned["noise"].any():
            result = damp_noise(result, learned["noise"].to(result), s, frames.edges, self.settings)
        if learned["smooth"].any():
            result = torch.lerp(result, lagrange_blend(frames.values, times, s), spread(learned["smooth"]))
        return result
