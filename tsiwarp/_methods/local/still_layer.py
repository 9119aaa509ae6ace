"""Fine structure that all frames have in the same place, and that would pin the motion beneath it.

Marks, such as lettering and grid lines, hide what lies beneath them. A pattern, such as a sensor's, is added.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.frames import SAME, Frames
from tsiwarp._space.space import Space

PROBES = 4096
NOTABLE = 0.05  # the still structure near something that changes, over the fine structure that changes
THICKEST = 3  # points across a mark
CONTRAST = 0.02  # of the range, by which a mark stands out
WIDTH = 2.0  # in points; a pattern is finer than this
RESTLESS = 0.7  # share of the changing points nearby
SURROUNDED = 0.45  # share of all points nearby; the rim of something wide has less
CLEAR = 1.0, 2.5  # its strength over that of the fine structure that changes, from which it counts, and fully


@lru_cache(16)
def _probes(shape: tuple[int, ...]) -> np.ndarray:
    """Flat indices of scattered points, each with those two steps from it along every axis."""
    size, steps = int(np.prod(shape)), 2 * np.cumprod([1, *shape[:0:-1]])
    count = min(PROBES, max(size // 16, min(size, 512)))
    centres = np.sort((np.arange(count) * (5**0.5 - 1) / 2 % 1 * size).astype(int))
    return (centres + np.r_[0, steps, -steps][:, None]).clip(0, size - 1)


def has_still_layer(frames: Frames) -> bool:
    """Judged at a few points. Two frames cannot tell a pattern from chance."""
    if len(frames.times) < 3:
        return False
    values = frames.values.detach().flatten(2).cpu().numpy().take(_probes(frames.space.shape), 2)
    values *= frames.units.cpu().numpy()[:, None, None]
    fine = values[:, :, 0] - values[:, :, 1:].mean(2)
    low, high = fine.min(0), fine.max(0)
    shared, change = low.clip(min=0) - high.clip(max=0), np.ptp(values, axis=0).max(1)
    dragged = np.minimum(shared, change).mean()
    return bool(dragged > max(NOTABLE * (high - low).mean(), frames.tolerance))


def amid_change(frames: Frames) -> Tensor:
    """`(*spatial)`: the share of the points nearby that differ in all frames, or 0 if others come to rest.

    Where something passes over a background, that shows again before or after it. Beside a mark it does not.
    """
    if len(frames.times) < 3:
        return torch.zeros_like(frames.variation)
    near = frames.space.blur(torch.stack([frames.restless, frames.variation > SAME]).to(frames.values), WIDTH)
    return near[0].masked_fill_(near[0] < RESTLESS * near[1], 0)


def marks(frames: Frames) -> Tensor | None:
    """`(*spatial)`: thin things that are the same in all frames."""
    still, space = frames.variation <= SAME, frames.space
    if not space.has_specks or not len(index := ops.nonzero(still.flatten()).int()):
        return None
    found = still & (frames.derived(amid_change) > SURROUNDED)
    for values, unit in zip(frames.values.detach().unbind(1), frames.units.tolist(), strict=True):
        usual = ops.median(values)[None]
        some = index[ops.take((usual - space.blur(usual, 1.0)).flatten(), index).abs() * unit > CONTRAST / 8]
        apart = ops.take(usual.flatten(1), some) - space.despeckled(usual, some, THICKEST)
        found.view(-1)[some[apart[0].abs() * unit > CONTRAST]] = True
    return found if found.any() else None


def filled(values: Tensor, space: Space, hidden: Tensor | None) -> Tensor:
    """`(K, *spatial)`, with what is likely to lie beneath the marks."""
    if hidden is None:
        return values
    weight = 1.001 - hidden.to(values)
    return torch.where(hidden, space.blur(values * weight, 1.3) / space.blur(weight, 1.3), values)


def _pattern(values: Tensor, space: Space) -> Tensor:
    """The high pass is taken twice, so that hardly any of a smooth picture is left in it."""
    fine = values - space.blur(values, WIDTH)
    fine = fine - space.blur(fine, WIDTH)
    shared, coarse = ops.median(fine), space.coarser(3)
    strength, change = coarse.resample(
        torch.stack([shared.abs(), (fine - shared).abs().mean(0)]).detach(), 1.0
    )
    clear = (strength / (change + torch.finfo(change.dtype).tiny) - CLEAR[0]) / (CLEAR[1] - CLEAR[0])
    return shared * space.resample(clear.clamp_(0, 1))


def beneath(values: Tensor, frames: Frames) -> Tensor:
    """One channel of the frames, or a mix of their channels, without the still layer."""
    values = filled(values, frames.space, frames.derived(marks))
    return values - _pattern(values, frames.space)
