"""The default method: one window for each interval, with its two frames and a neighbour on each side."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._training.gauss_newton import train_trajectories
from tsiwarp._training.pyramid import pyramid
from tsiwarp._training.settings import Settings
from tsiwarp._transforms import trajectory
from tsiwarp._windows.blend import damp_noise, limited_blend
from tsiwarp._windows.frames import Frames
from tsiwarp._windows.method import Learned, Motion, Span, interval_times
from tsiwarp._windows.survey import noise_map, survey
from tsiwarp._windows.verdict import strangers

FARTHEST = 8  # a neighbour more interval lengths away than this, or nearer than its inverse, only misleads


@dataclass(frozen=True)
class Local:
    settings: Settings

    def limits(self, times: np.ndarray) -> tuple[float, float]:
        return float(times[0]), float(times[-1])

    def count(self, times: np.ndarray) -> int:
        return len(times) - 1

    def span(self, times: np.ndarray, number: int) -> Span:
        return Span(number, range(max(number - 1, 0), min(number + 3, len(times))), min(number, 1))

    def serving(self, interval: int) -> int:
        return interval

    def snapshots(self, frames: Frames) -> list[int]:
        return list(range(len(frames.times)))

    def train(self, frames: Frames, left: int) -> Learned:
        settings, edges, nodes = self.settings, frames.edges, interval_times(frames.times, left)
        levels = pyramid(frames.level(), edges, settings)
        small = levels[min(settings.skip_levels + 1, len(levels) - 1)]
        used = [k in (left, left + 1) or 1 / FARTHEST <= abs(s) - 0.5 <= FARTHEST for k, s in enumerate(nodes.tolist())]
        while True:  # a neighbour from beyond a scene cut spoils the fit, so it is made again without
            fields = train_trajectories(levels, nodes, left, used, edges, settings)
            mix = trajectory.basis(nodes, len(fields)).to(fields)
            dense = ops.resize(trajectory.rescale(fields, frames.shape, small.shape), small.shape, edges)
            scores, distrust = survey(small, dense, mix, nodes, left, edges, settings)
            dropped = [k for k in strangers(scores, left) if used[k]]
            if not dropped:
                break
            used = [keep and k not in dropped for k, keep in enumerate(used)]
        learned = {
            "fields": fields,
            "distrust": distrust,
            "scores": torch.tensor(scores, dtype=torch.float32),
            "used": torch.tensor(used + [False] * (4 - len(used)), dtype=torch.float32),
        }
        if settings.denoise:
            speed = ops.resize(fields[:1], frames.shape, edges)
            learned["noise"] = noise_map(levels[0], speed, mix[:, :1], left, edges, settings)
        return learned

    def motion(self, frames: Frames, left: int, learned: Learned, t: Tensor) -> Motion:
        nodes, s = interval_times(frames.times, left), interval_times(frames.times, left, t)
        fields = learned["fields"].to(frames.raw)
        return Motion(*trajectory.seen_from(fields, nodes, s, frames.shape, frames.edges, self.settings.doubt))

    def blend(self, frames: Frames, left: int, learned: Learned, t: Tensor, warped: Tensor, valid: Tensor) -> Tensor:
        nodes, s = interval_times(frames.times, left), interval_times(frames.times, left, t)
        outer = [k for k in (left - 1, left + 2) if 0 <= k < len(nodes) and learned["used"][k]]
        result = limited_blend(warped, valid, nodes, left, outer, s, self.settings)
        if learned["distrust"].any():
            plain = torch.lerp(frames.values[left], frames.values[left + 1], (s + 0.5).to(result))
            result = torch.lerp(result, plain, ops.resize(learned["distrust"].to(result), frames.shape, frames.edges))
        if "noise" in learned and learned["noise"].any():
            result = damp_noise(result, learned["noise"].to(result), s, frames.edges, self.settings)
        return result
