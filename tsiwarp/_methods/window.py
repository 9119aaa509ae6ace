"""A window: its fit, and the steps of a query in their order. Frames are `(C, *spatial)` here."""

from dataclasses import dataclass, field
from math import isfinite

import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._core.lagrange import lagrange_weights
from tsiwarp._description.mesh import Mesh
from tsiwarp._methods.aligned import Aligned, Snapshots
from tsiwarp._methods.conservation import Conservation
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.holes import error_with_holes, with_holes
from tsiwarp._methods.labels import moved_labels
from tsiwarp._methods.order import Order
from tsiwarp._methods.protocol import Fitted, Learned, Method
from tsiwarp._process import lazy
from tsiwarp._trust import estimate
from tsiwarp._trust.alignment import Scores


@dataclass
class Window:
    method: Method
    frames: Frames
    left: int
    known: Learned | None = None
    labels: bool = False
    mesh: Mesh | None = None  # that its results lie on
    order: Order = field(default_factory=Order)
    conservation: Conservation | None = None

    @lazy
    def learned(self) -> Learned:
        return self.known or self.order.signed(self.method.train(self.frames, self.left))

    @property
    def steady(self) -> bool:
        return self.frames.steady

    @property
    def scores(self) -> Scores:
        return Scores(
            *([0.0] * len(Scores._fields) if self.frames.steady else self.learned["scores"].tolist())
        )

    @lazy
    def snapshots(self) -> Snapshots:
        return Snapshots(self.frames, self.method.snapshots(self.frames, self.left), self.left)

    @lazy
    def fitted(self) -> Fitted:
        return self.method.unpack(self.frames, self.left, self.learned)

    def align(self, t: Tensor) -> Aligned:
        return self.snapshots.align(self.fitted.motion(t), t)

    def aligned_error(self, aligned: Aligned, t: Tensor) -> Tensor:
        """The estimate for a blend of the aligned frames alone."""
        times, frames, (_, warped, valid, pair, share) = self.snapshots.times, self.frames, aligned
        if len(times) == 1:
            reach = (t.item() - times[0]) / max(abs(other - times[0]) for other in frames.times)
            return estimate.from_one(warped[0], frames.values, abs(reach), self.scores, frames.space)
        error = torch.empty_like(warped[0])
        for c, own in enumerate(zip(warped.unbind(1), valid.expand(warped.shape).unbind(1), strict=True)):
            heap.release(error)
            error[c] = estimate.from_pair(*own, times, pair[0], share, self.scores, frames.space)
        return error

    def _finished(self, blend: Tensor | None, aligned: Aligned) -> Tensor:
        if blend is None or self.labels:
            return moved_labels(self.snapshots, aligned, self.scores)
        result = self.frames.restore(blend, self.fitted.adds_up)
        if not isfinite(result.detach().sum()) and not result.isfinite().all():
            raise FloatingPointError("The blend overflowed. Scale the values down, or pass them as float64.")
        return with_holes(result, self.snapshots, aligned)

    def _is_copy(self, t: Tensor) -> bool:
        return self.frames.steady and not (t.requires_grad or self.frames.raw.requires_grad)

    def _frame(self, t: Tensor) -> Tensor:
        if self._is_copy(t):
            return self.order.frame(self.frames.raw[self.left].clone(), t)
        aligned = self.align(t)
        return self.order.frame(
            self._finished(None if self.labels else self.fitted.blend(t, aligned), aligned), t
        )

    def _frame_and_error(self, t: Tensor, inherited: Tensor | None) -> tuple[Tensor, Tensor]:
        if self._is_copy(t) and inherited is None:
            return self._frame(t), self.order.outward(self.frames.raw[self.left].abs() * 0)
        aligned, snapshots = self.align(t), self.snapshots
        result, error = self.fitted.blend_and_error(t, aligned, self.aligned_error(aligned, t))
        result = self._finished(result, aligned)
        error = error_with_holes(self.frames.per_opacity(error, result), result, snapshots, aligned)
        if inherited is not None:
            carried = snapshots.moved(
                self.order.inward(inherited)[snapshots.chosen].nan_to_num(), aligned.motion
            )
            first, second = carried[aligned.pair]
            error = torch.hypot(error, torch.lerp(first, second, aligned.share))
        return self.order.frame(result, t), self.order.outward(error)

    def frame(self, t: Tensor) -> Tensor:
        if not self.conservation:
            return self._frame(t)
        with torch.no_grad():
            result, error = self._frame_and_error(t.detach(), None)
        result = self._frame(t) if t.requires_grad or self.frames.raw.requires_grad else result
        return self.conservation.between(result, error, self.frames.times, self.left, t)

    def frame_and_error(self, t: Tensor, inherited: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`inherited` holds the errors of the window's own frames, if those are reconstructions."""
        result, error = self._frame_and_error(t, inherited)
        if self.conservation and inherited is None:
            return self.conservation.between(result, error, self.frames.times, self.left, t), error
        return self.frame(t) if self.conservation else result, error

    def plain(self, before: int, share: float) -> Tensor:
        """The linear blend of a frame and the next."""
        first, second = self.order.given(self.frames.raw, slice(before, before + 2))
        return torch.lerp(first, second, share)

    def moves_to(self, times: list[float], t: Tensor) -> Tensor:
        """From `t` to the snapshots at these times, `(len(times), D, *shape)`."""
        if self.frames.steady:
            return self.frames.raw.new_zeros(len(times), self.frames.space.dims, *self.frames.space.shape)
        fields, mix = self.fitted.motion(t)
        return torch.tensordot(mix[list(map(self.snapshots.times.index, times))], fields, 1)

    def displacements(self, t: Tensor) -> list[tuple[float, float, Tensor]]:
        """Each snapshot's time, Lagrange weight and `(D, *spatial)` field."""
        (fields, mix), times = self.fitted.motion(t), self.snapshots.times
        moves = torch.tensordot(mix, fields, 1)
        if self.frames.mask is not None:
            moves = moves.masked_fill(self.frames.mask, 0)
        return list(
            zip(times, lagrange_weights(times, t).tolist(), map(self.order.moves, moves), strict=True)
        )
