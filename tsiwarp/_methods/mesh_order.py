"""A mesh's own order of values, beside that of its space, in which points that coincide are one."""

import torch
from torch import Tensor

from tsiwarp._methods.frames import Frames
from tsiwarp._methods.order import Order
from tsiwarp._methods.protocol import Learned, Method, interval_times
from tsiwarp._process import lazy
from tsiwarp._space.mesh.space import MeshSpace

SIGNATURE = "coarsening"  # among what a window has learned: which coarser levels the rest lies on


class MeshOrder(Order):
    def __init__(
        self,
        stack: Tensor,
        times: list[float],
        mask: Tensor | None,
        space: MeshSpace,
        left: int,
        labels: bool,
    ) -> None:
        mask = None if mask is None else space.gather(mask.float()) > 0
        self.frames = Frames(space.gather(stack, exact=labels), times, mask, space)
        self.space, self.stack, self.left, self.labels = space, stack if space.merges else None, left, labels

    def usable(self, known: Learned, method: Method) -> bool:
        """A fit that lies on other levels, as another release may make them, is made again."""
        arrays = {name: value.detach().numpy() for name, value in known.items() if name != SIGNATURE}
        return (
            SIGNATURE in known
            and torch.equal(known[SIGNATURE], self.space.signature)
            and method.accepts(arrays, self.frames.raw.shape[1], self.space, len(self.frames.times))
        )

    def signed(self, learned: Learned) -> Learned:
        return learned | {SIGNATURE: self.space.signature}

    def inward(self, values: Tensor) -> Tensor:
        return self.space.gather(values)

    def outward(self, values: Tensor) -> Tensor:
        return self.space.scatter(values)

    def moves(self, moves: Tensor) -> Tensor:
        return self.space.scatter_moves(moves)

    def given(self, raw: Tensor, frames: slice) -> Tensor:
        return self.space.scatter(raw[frames]) if self.stack is None else self.stack[frames]

    @lazy
    def _unchanging(self) -> bool:
        assert self.stack is not None
        return bool(((self.stack == self.stack[0]) | (self.stack.isnan() & self.stack[0].isnan())).all())

    def frame(self, frame: Tensor, t: Tensor) -> Tensor:
        """Where several points coincide, what sets each apart from their mean is blended in place."""
        frame, pair = self.space.scatter(frame), slice(self.left, self.left + 2)
        if self.stack is None:
            return frame
        if self.frames.steady and not self.stack.requires_grad and self._unchanging:
            return self.stack[0].clone()
        frame = frame.masked_fill(self.stack[pair].isnan().all(0), torch.nan)
        share = (interval_times(self.frames.times, self.left, t) + 0.5).clamp(0, 1).to(frame)
        apart = (self.stack[pair] - self.space.scatter(self.frames.raw[pair])).nan_to_num()
        if self.labels:
            return torch.where(apart[near := int(share > 0.5)] == 0, frame, self.stack[pair][near])
        known = self.stack.detach()
        low, high = known.nan_to_num(torch.inf).amin((0, 2)), known.nan_to_num(-torch.inf).amax((0, 2))
        return (frame + torch.lerp(apart[0], apart[1], share)).clamp(low[:, None], high[:, None])
