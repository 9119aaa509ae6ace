"""A window on a mesh, which takes and gives values in the mesh's own order."""

import torch
from torch import Tensor

from tsiwarp._description.mesh import Mesh
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.protocol import Learned, Method, interval_times
from tsiwarp._methods.window import Window
from tsiwarp._process import lazy
from tsiwarp._space.mesh.space import MeshSpace

SIGNATURE = "coarsening"  # among what a window has learned: which coarser levels the rest lies on


class MeshWindow(Window):
    def __init__(
        self, method: Method, stack: Tensor, times: list[float], mask: Tensor | None, mesh: Mesh,
        space: MeshSpace, left: int, known: Learned, labels: bool,
    ) -> None:  # fmt: skip
        mask = None if mask is None else space.gather(mask.float()) > 0
        frames = Frames(space.gather(stack, exact=labels), times, mask, space)
        super().__init__(method, frames, left, labels=labels, mesh=mesh)
        self.space, self.stack = space, stack if space.merges else None
        # A fit that lies on other levels, as another release may make them, is made again.
        fit = {name: value for name, value in known.items() if name != SIGNATURE}
        arrays = {name: value.detach().numpy() for name, value in fit.items()}
        if SIGNATURE in known and torch.equal(known[SIGNATURE], space.signature):
            self.known = known if method.accepts(arrays, stack.shape[1], space, len(times)) else None

    @lazy
    def learned(self) -> Learned:
        return self.known or self.method.train(self.frames, self.left) | {SIGNATURE: self.space.signature}

    def _scattered(self, frame: Tensor, t: Tensor) -> Tensor:
        """Where several points coincide, what sets each apart from their mean is blended in place."""
        frame, pair = self.space.scatter(frame), slice(self.left, self.left + 2)
        if self.stack is None:
            return frame
        if self.frames.steady and not self.stack.requires_grad and bool((self.stack == self.stack[0]).all()):
            return self.stack[0].clone()
        share = (interval_times(self.frames.times, self.left, t) + 0.5).clamp(0, 1).to(frame)
        apart = (self.stack[pair] - self.space.scatter(self.frames.raw[pair])).nan_to_num()
        if self.labels:
            return torch.where(apart[near := int(share > 0.5)] == 0, frame, self.stack[pair][near])
        known = self.stack.detach()
        low, high = known.nan_to_num(torch.inf).amin((0, 2)), known.nan_to_num(-torch.inf).amax((0, 2))
        return (frame + torch.lerp(apart[0], apart[1], share)).clamp(low[:, None], high[:, None])

    def _frame(self, t: Tensor) -> Tensor:
        return self._scattered(super()._frame(t), t)

    def _frame_and_error(self, t: Tensor, inherited: Tensor | None) -> tuple[Tensor, Tensor]:
        frame, error = super()._frame_and_error(
            t, None if inherited is None else self.space.gather(inherited)
        )
        return self._scattered(frame, t), self.space.scatter(error)

    def plain(self, before: int, share: float) -> Tensor:
        if self.stack is None:
            return self.space.scatter(super().plain(before, share))
        return torch.lerp(self.stack[before], self.stack[before + 1], share)

    def displacements(self, t: Tensor) -> list[tuple[float, float, Tensor]]:
        return [
            (time, weight, self.space.scatter_moves(move)) for time, weight, move in super().displacements(t)
        ]
