"""A fitted window, and the queries that it answers. Frames are `(C, *spatial)` here."""

from bisect import bisect
from dataclasses import dataclass
from itertools import product
from math import isfinite
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._core.lagrange import lagrange_weights
from tsiwarp._description.mesh import Mesh
from tsiwarp._methods.conservation import Conservation, spline_weights
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.protocol import Learned, Method, Motion
from tsiwarp._process import lazy
from tsiwarp._trust import estimate
from tsiwarp._trust.alignment import Scores
from tsiwarp._trust.diagnosis import lost


class _Aligned(NamedTuple):
    motion: Motion
    warped: Tensor
    valid: Tensor
    pair: list[int]  # the snapshots around the query, among the snapshots
    share: Tensor  # of the way from the first of those to the second


@dataclass
class Window:
    method: Method
    frames: Frames
    left: int
    known: Learned | None = None
    labels: bool = False  # values are moved, and never mixed
    mesh: Mesh | None = None  # that its results lie on
    conservation: Conservation | None = None
    volumes: Tensor | None = None  # of that mesh's cells, if totals are conserved

    @lazy
    def learned(self) -> Learned:
        return self.known or self.method.train(self.frames, self.left)

    @property
    def scores(self) -> Scores:
        return Scores(
            *([0.0] * len(Scores._fields) if self.frames.steady else self.learned["scores"].tolist())
        )

    @lazy
    def _chosen(self) -> slice | list[int]:
        return self.method.snapshots(self.frames, self.left)

    @lazy
    def _prepared(self) -> object:
        chosen = self._chosen
        first = self.left - chosen.start if isinstance(chosen, slice) else 0
        return self.frames.space.prepare(
            self.frames.values[chosen], slice(first, first + 2 if isinstance(chosen, slice) else None)
        )

    @lazy
    def _unpacked(self) -> Learned:
        return self.method.unpack(self.frames, self.left, self.learned)

    def _snapshot_times(self) -> list[float]:
        return np.array(self.frames.times)[self._chosen].tolist()

    def _warp(self, motion: Motion) -> tuple[Tensor, Tensor]:
        values, space = self.frames.values[self._chosen], self.frames.space
        if not self.frames.large:
            return space.displace(values, *motion, self._prepared)
        heap.release(values)
        warped, valid = torch.empty_like(values), torch.empty_like(values[:, :1])
        for k, c in product(range(len(values)), range(values.shape[1])):
            plane = values[k : k + 1, c : c + 1]
            warped[k : k + 1, c : c + 1], valid[k : k + 1] = space.displace(
                plane, motion.fields, motion.mix[k : k + 1], space.prepare(plane)
            )
            heap.release(values)
        heap.release(warped)
        return warped, valid

    def _align(self, t: Tensor) -> _Aligned:
        frames, chosen, times = self.frames, self._chosen, self._snapshot_times()
        motion = self.method.motion(frames, self.left, self._unpacked, t)
        warped, valid = self._warp(motion)
        if frames.holes is not None:
            valid = valid * (1 - self._landing(frames.holes[chosen], motion))
        after = min(max(bisect(times, t.item()), 1), len(times) - 1)
        before = max(after - 1, 0)
        share = (t - times[before]) / (times[after] - times[before]) if after else t * 0
        return _Aligned(motion, warped, valid, [before, after], share.to(warped))

    def _landing(self, marks: Tensor, motion: Motion) -> Tensor:
        return self.frames.space.displace(marks.to(motion.fields), *motion)[0]

    def _keep_holes(self, result: Tensor, aligned: _Aligned) -> Tensor:
        """Hold masked pixels in place, and put no-data where it belongs.

        No-data that both frames have stays put. No-data of one frame travels with that frame.
        """
        frames, chosen, (motion, _, _, pair, share) = self.frames, self._chosen, aligned
        if frames.holes is None:
            return result
        first, second = frames.raw[chosen][pair].nan_to_num()
        unseen = (self._landing(frames.holes[chosen], motion)[pair] > 0.5).all(0)
        held = unseen if frames.mask is None else unseen | frames.mask
        result = torch.where(held, torch.lerp(first, second, share), result)
        if frames.missing is None:
            return result
        missing = frames.missing[chosen]
        always, ever = missing[pair].all(0), missing[pair].any(0)
        travelling = (self._landing(missing & ~always, motion)[pair] > 0.5).any(0)
        if frames.mask is not None:
            travelling = travelling & ~frames.mask
        return result.masked_fill(always | travelling | (held & ever), torch.nan)

    def _moved_labels(self, aligned: _Aligned) -> Tensor:
        """The nearer frame's, or the other's where that has left the picture."""
        frames, order = self.frames, aligned.pair[:: 1 if aligned.share <= 0.5 else -1]
        raw, (fields, mix) = frames.raw[self._chosen][order], aligned.motion
        if lost(self.scores) > 0.5:
            return raw[0]
        near, far = frames.space.nearest(raw, fields, mix[order])
        moved = torch.where(aligned.valid[order[0]] >= 0.5 * aligned.valid[order[1]], near, far)
        held = raw[0].isnan() | moved.isnan()
        return torch.where(held if frames.mask is None else held | frames.mask, raw[0], moved)

    def _blend(self, t: Tensor, aligned: _Aligned) -> Tensor:
        frames = self.frames
        if self.labels:
            return self._moved_labels(aligned)
        result = self.method.blend(frames, self.left, self._unpacked, t, aligned.warped, aligned.valid)
        result = frames.restore(result)
        if not isfinite(result.detach().sum()) and not result.isfinite().all():
            raise FloatingPointError("The blend overflowed. Scale the values down, or pass them as float64.")
        return self._keep_holes(result, aligned)

    def _is_copy(self, t: Tensor) -> bool:
        return self.frames.steady and not (t.requires_grad or self.frames.raw.requires_grad)

    def frame(self, t: Tensor) -> Tensor:
        if not self.conservation:
            return self._frame(t)
        with torch.no_grad():
            result, error = self._frame_and_error(t.detach(), None)
        return self._conserved(
            self._frame(t) if t.requires_grad or self.frames.raw.requires_grad else result, error, t
        )

    def frame_and_error(self, t: Tensor, inherited: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`inherited` holds the errors of the window's own frames, if those are reconstructions."""
        result, error = self._frame_and_error(t, inherited)
        if self.conservation:
            result = self._conserved(result, error, t) if inherited is None else self.frame(t)
        return result, error

    def _conserved(self, result: Tensor, error: Tensor, t: Tensor) -> Tensor:
        assert self.conservation
        return self.conservation.apply(result, error, spline_weights(self.frames.times, t), self.volumes)

    def _frame(self, t: Tensor) -> Tensor:
        if self._is_copy(t):
            return self.frames.raw[self.left].clone()
        return self._blend(t, self._align(t))

    def _frame_and_error(self, t: Tensor, inherited: Tensor | None) -> tuple[Tensor, Tensor]:
        if self._is_copy(t) and inherited is None:
            return self.frames.raw[self.left].clone(), self.frames.raw[self.left].abs() * 0
        aligned = self._align(t)
        result = self._blend(t, aligned)
        times = self._snapshot_times()
        if len(times) > 1:
            error, valid = torch.empty_like(result), aligned.valid.expand(aligned.warped.shape)
            for c, warped in enumerate(aligned.warped.unbind(1)):
                heap.release(result)
                error[c] = estimate.from_pair(
                    warped, valid[:, c], times, aligned.pair[0], aligned.share, self.scores, self.frames.space
                )
        else:
            reach = (t.item() - times[0]) / max(abs(other - times[0]) for other in self.frames.times)
            error = estimate.from_one(
                aligned.warped[0], self.frames.values, abs(reach), self.scores, self.frames.space
            )
        error = self.method.error(self.frames, self.left, self._unpacked, t, aligned.warped, error)
        error = self.frames.per_opacity(error, result)
        if self.frames.mask is not None:
            change = self.frames.raw[self._chosen][aligned.pair].diff(dim=0)[0].abs()
            error = torch.where(
                self.frames.mask, change * (2 * aligned.share * (1 - aligned.share)).abs(), error
            )
        if inherited is not None:
            first, second = self._landing(inherited[self._chosen].nan_to_num(), aligned.motion)[aligned.pair]
            error = torch.hypot(error, torch.lerp(first, second, aligned.share))
        return result, error.masked_fill_(result.isnan(), torch.nan)

    def plain(self, before: int, share: float) -> Tensor:
        """The linear blend of a frame and the next."""
        return torch.lerp(self.frames.raw[before], self.frames.raw[before + 1], share)

    def moves_to(self, times: list[float], t: Tensor) -> Tensor:
        """From `t` to the snapshots at these times, `(len(times), D, *shape)`."""
        if self.frames.steady:
            return self.frames.raw.new_zeros(len(times), self.frames.space.dims, *self.frames.space.shape)
        fields, mix = self.method.motion(self.frames, self.left, self._unpacked, t)
        return torch.tensordot(mix[list(map(self._snapshot_times().index, times))], fields, 1)

    def displacements(self, t: Tensor) -> list[tuple[float, float, Tensor]]:
        """Each snapshot's time, Lagrange weight and `(D, *spatial)` field."""
        fields, mix = self.method.motion(self.frames, self.left, self._unpacked, t)
        moves, times = torch.tensordot(mix, fields, 1), self._snapshot_times()
        if self.frames.mask is not None:
            moves = moves.masked_fill(self.frames.mask, 0)
        return list(zip(times, lagrange_weights(times, t).tolist(), moves, strict=True))
