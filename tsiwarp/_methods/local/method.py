"""The default method: one window for each interval.

The interval's two frames and a neighbour on each side are warped. A fifth frame tests the trajectories,
and serves the plain polynomial in time. The evidence decides how much each candidate counts.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._core.lagrange import lagrange_blend
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import in_place, symptoms, trajectory
from tsiwarp._methods.local.blend import damp_noise, guarded_blend
from tsiwarp._methods.local.drift import drift
from tsiwarp._methods.local.gauss_newton import levels_of, train_trajectories
from tsiwarp._methods.local.judgement import Fit, judge
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.protocol import Arrays, Learned, Motion, Span, interval_times
from tsiwarp._space.pixels import Pixels
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import measure_alignment
from tsiwarp._trust.diagnosis import beyond_cut, is_gross

MEMBERS = 5
STRIPS = 64
FARTHEST = 8  # a neighbour more interval lengths away than this, or nearer than its inverse, only misleads
OPTIONAL = ("plain_weight", "cubic_weight", "noise_weight", "polynomial_weight")


def _with_neighbours(left: int) -> slice:
    return slice(max(left - 1, 0), left + 3)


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
        return _with_neighbours(left) if self.settings.neighbours else slice(left, left + 2)

    def _neighbours_alone(self, level: Level, times: Tensor, left: int) -> dict[str, float]:
        """How the outer pairs align on their own, since a cut in the middle drags them along."""
        nodes, scores = torch.tensor([-0.5, 0.5], dtype=torch.float64), {}
        for name, first in {"before": left - 1, "after": left + 1}.items():
            if 0 <= first < level.values.shape[1] - 1:
                levels = levels_of(level.only([first, first + 1]), self.settings)
                scores[name] = self._fit(levels, levels[0], nodes, 0).scores.mismatch
                scores[name] /= float(times[first + 1] - times[first])
        return scores

    def _fit(self, levels: list[Level], small: Level, nodes: Tensor, left: int) -> Fit:
        """A neighbour from beyond a scene cut spoils the fit, which is then made again without it."""
        used = [
            k in (left, left + 1) or 1 / FARTHEST <= abs(s) - 0.5 <= FARTHEST
            for k, s in enumerate(nodes.tolist())
        ]
        while True:
            fields = train_trajectories(levels, nodes, left, used, self.settings)
            dense = small.space.resample_moves(fields, levels[0].space)
            scores, maps, contrast = measure_alignment(
                small, dense, trajectory.basis(nodes, len(fields)).to(fields), nodes, left
            )
            if is_gross(scores) and len(nodes) > 2:
                scores = scores._replace(**self._neighbours_alone(small, nodes, left))
            dropped = [k for k in beyond_cut(scores, left) if used[k]]
            if not dropped:
                sides = [0 <= k < len(used) and used[k] for k in (left - 1, left + 2)]
                return Fit(fields, dense, scores, maps, contrast, sides)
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

    def train(self, frames: Frames, left: int) -> Learned:
        # Inference mode saves time on each small tensor. A mesh keeps what it derives, for gradients too.
        with torch.inference_mode(isinstance(frames.space, Pixels)), torch.no_grad():
            learned = self._train(frames, left)
        return {name: value.clone() for name, value in learned.items()}

    def _train(self, frames: Frames, left: int) -> Learned:
        settings, chosen, times = self.settings, _with_neighbours(left), interval_times(frames.times, left)
        finest = frames.level()
        combined = finest.combined(settings.channel_share)
        levels = levels_of(combined if frames.large or settings.skip_levels else combined.scaled(), settings)
        small = levels[min(settings.skip_levels + 1 + settings.is_wide(frames.space.sides), len(levels) - 1)]
        fit = self._fit(
            [level.only(chosen) for level in levels], small.only(chosen), times[chosen], min(left, 1)
        )
        return judge(settings, fit, levels, small, times, left) | {
            "fields": fit.fields,
            "drift": self._drift(frames, finest, levels[:4][-1], left, fit.fields),
        }

    def unpack(self, frames: Frames, left: int, learned: Learned) -> Learned:
        """Maps get a value for each pixel, and those that are all zero are left out."""
        names = [name for name in OPTIONAL if name in learned and learned[name].any()]
        maps = {
            name: frames.space.resample(learned[name].to(frames.raw))
            for name in [*names, "neighbour_weight", "drift"]
        }
        if "cubic_weight" in maps and "plain_weight" in maps and not frames.large:
            bows = in_place.bows(frames.values, interval_times(frames.times, left), left)
            maps["bows"] = bows * maps.pop("cubic_weight")
        fields = trajectory.with_damped_bend(
            learned["fields"].to(frames.raw), self.settings.bend_damping, frames.space
        )
        return (
            maps | {"fields": fields} | {name: learned[name] for name in learned.keys() & {"error_factors"}}
        )

    def motion(self, frames: Frames, left: int, learned: Learned, t: Tensor) -> Motion:
        nodes = interval_times(frames.times, left)[self.snapshots(frames, left)]
        s = interval_times(frames.times, left, t)
        return Motion(*trajectory.seen_from(learned["fields"], nodes, s, frames.space))

    def blend(
        self, frames: Frames, left: int, learned: Learned, t: Tensor, warped: Tensor, valid: Tensor
    ) -> Tensor:
        times = interval_times(frames.times, left)
        s = interval_times(frames.times, left, t)
        pair = slice(left, left + 2)
        chosen = self.snapshots(frames, left)
        result = guarded_blend(
            warped,
            valid,
            times[chosen],
            left - chosen.start,
            learned["neighbour_weight"],
            learned["drift"],
            frames.reach(pair),
            s,
        )
        if "plain_weight" in learned:
            plain = torch.lerp(frames.values[left], frames.values[left + 1], (s + 0.5).to(result))
            plain = plain + in_place.curve(learned["bows"], s) if "bows" in learned else plain
            if "cubic_weight" in learned:  # large frames keep no bows, and make them strip by strip
                step = max(plain.shape[1] // STRIPS, 1)
                for rows in (slice(first, first + step) for first in range(0, plain.shape[1], step)):
                    bows = in_place.bows(frames.values[:, :, rows], times, left)
                    plain[:, rows] += in_place.curve(bows, s) * learned["cubic_weight"][rows]
                heap.release(plain)
            result = torch.lerp(result, plain, learned["plain_weight"])
        if "noise_weight" in learned:
            result = damp_noise(result, learned["noise_weight"], s, frames.space, self.settings)
        if "polynomial_weight" in learned:
            result = torch.lerp(result, lagrange_blend(frames.values, times, s), learned["polynomial_weight"])
        return result

    def error(
        self, frames: Frames, left: int, learned: Learned, t: Tensor, warped: Tensor, aligned_error: Tensor
    ) -> Tensor:
        nodes, s = (interval_times(frames.times, left, time) for time in (None, t))
        if "error_factors" not in learned:
            return symptoms.uncalibrated(frames, nodes, s, aligned_error, learned.get("polynomial_weight"))
        first = left - self.snapshots(frames, left).start
        return symptoms.weighted(
            frames, left, nodes, s, warped[first : first + 2], aligned_error, learned["error_factors"]
        )

    def accepts(self, learned: Arrays, channels: int, space: Space, members: int) -> bool:
        dims = len(space.shape)
        leading = {
            "fields": (min(members - 1, 2), space.dims),
            "neighbour_weight": (2,),
            "drift": (channels,),
        }
        optional = dict.fromkeys(OPTIONAL, ()) | {"error_factors": (symptoms.COUNT,)}
        leading |= {name: shape for name, shape in optional.items() if name in learned}
        return (
            set(learned) == {*leading, "scores"}
            and (members > 2 or not np.any(learned.get("cubic_weight", 0)))
            and all(
                learned[name].shape[:-dims] == shape
                and learned[name].ndim >= dims
                and space.has_resolution(learned[name].shape[-dims:])
                for name, shape in leading.items()
            )
        )
