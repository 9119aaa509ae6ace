"""Give a result the total that the frames' totals interpolate to. Frames are `(C, *spatial)`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tsiwarp._core.ops import held_within

ROUNDS = 50  # in each, more points reach an end of the range


def spline_weights(times: Sequence[float], t: Tensor) -> Tensor:
    """Of the not-a-knot cubic spline, which is the polynomial through up to four times."""
    nodes = torch.tensor(times, dtype=torch.float64)
    scaled = (torch.cat([nodes, t.reshape(1)]) - nodes[0]) / (nodes[-1] - nodes[0])
    powers = [scaled**power for power in range(min(len(times), 4))]
    basis = torch.stack(powers + [(scaled - knot).relu() ** 3 for knot in scaled[2:-3].tolist()])
    return torch.linalg.solve(basis[:, :-1].detach(), basis[:, -1])


def _spread(
    values: Tensor, missing: Tensor, shares: Tensor, volumes: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Add `missing` to a flat channel's total, in proportion to `shares`, as far as its range allows."""
    room = (high - values if missing > 0 else values - low).clamp(min=0) * (shares > 0)
    full, rate = room <= 0, missing.new_zeros(())
    for _ in range(ROUNDS):
        if (capacity := (shares * volumes)[~full].sum()) <= 0:
            break
        rate = (missing.abs() - (room * volumes)[full].sum()) / capacity
        if not (more := ~full & (rate * shares > room)).any():
            break
        full = full | more
    return values + missing.sign().detach() * torch.where(full, room, rate * shares)


@dataclass(frozen=True)
class Conservation:
    """`volumes` has the sizes of each frame's cells, or None where they all count alike."""

    frames: Sequence[Tensor]
    volumes: Sequence[Tensor | None]
    mask: Tensor | None
    result_volumes: Tensor | None
    volumes_at: Callable[[float], Tensor | None] | None = None  # the result's at a time, if its mesh moves

    def _on_one_mesh(self, result: Tensor) -> bool:
        pairs = zip(self.frames, self.volumes, strict=True)
        return all(own is self.result_volumes and frame.shape == result.shape for frame, own in pairs)

    def between(self, result: Tensor, error: Tensor, times: list[float], left: int, t: Tensor) -> Tensor:
        """Along one parameter. An outer frame with gaps of its own is left out: its total differs."""
        near = left, left + 1
        used = [k for k in range(len(times)) if k in near or self.frames[k].numel()]
        if self._on_one_mesh(result):
            gaps = result.isnan() | self.frames[left].isnan() | self.frames[left + 1].isnan()
            used = [k for k in used if k in near or not (self.frames[k].isnan() & ~gaps).any()]
        chosen = replace(self, frames=[self.frames[k] for k in used], volumes=[self.volumes[k] for k in used])
        chosen = replace(chosen, result_volumes=self.volumes_at(t.item())) if self.volumes_at else chosen
        return chosen.apply(result, error, spline_weights([times[k] for k in used], t))

    def apply(self, result: Tensor, error: Tensor, weights: Tensor) -> Tensor:
        """The correction follows the estimated `error`. Totals cover the points that have data throughout."""
        volumes = self.result_volumes
        frames, known = [frame.flatten(1) for frame in self.frames], ~result.flatten(1).isnan()
        alike = self._on_one_mesh(result)
        for frame in frames if alike else ():
            known = known & ~frame.isnan()
        totals = [
            (frame.double().where(known if alike else ~frame.isnan(), 0) * (1 if own is None else own)).sum(1)
            for frame, own in zip(frames, self.volumes, strict=True)
        ]
        wanted = totals[0] + weights.to(totals[0]) @ (torch.stack(totals) - totals[0])
        shown = [frame.detach() for frame in (*frames, result.flatten(1)) if frame.numel()]
        lows = torch.stack([frame.nan_to_num(torch.inf).amin(1) for frame in shown]).amin(0).double()
        highs = torch.stack([frame.nan_to_num(-torch.inf).amax(1) for frame in shown]).amax(0).double()
        free = known if self.mask is None else known & ~self.mask.flatten()
        channels = []
        for c, given in enumerate(result.flatten(1)):
            values = given.double().where(known[c], 0)
            sizes = torch.ones_like(values) if volumes is None else volumes
            estimate = error[c].flatten().double().where(free[c], 0)
            for shares in (estimate / estimate.max().clamp(min=1e-300), free[c].double()):
                missing = wanted[c] - values @ sizes
                if missing.abs() > 1e-14 * (values.abs() @ sizes) or missing.requires_grad:
                    values = _spread(values, missing, shares, sizes, lows[c], highs[c])
            channels.append(torch.where(free[c], held_within(values, lows[c], highs[c]).to(given), given))
        return torch.stack(channels).view(result.shape)
