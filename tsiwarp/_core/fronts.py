"""Sample fronts as fronts. `kernels` has the same, fused.

A solver spreads a jump over a few cells, much like `tanh`, which no polynomial follows. Scaled to the
plateaus on its two sides and put through `atanh`, it is nearly a line, and a cubic interpolates that well.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import sampling
from tsiwarp._core.boundary import Edges
from tsiwarp._core.sampling_constants import FLAT, REACH, SQUEEZE, catmull_rom
from tsiwarp._core.taps import fold

MOST = 0.7  # weight beside the spline; real profiles are only roughly tanh
BLUR = 1.7  # over which the values must keep to the plateaus
BETWEEN, SPAN = 0.55, 0.2  # mean of 1 - u^2 there at which the weight sets in, and over which it grows
FAINT = 0.01  # of the frame's range; lower jumps are left to the spline
SHARP = 0.1  # of the mean squared step, that the mean squared second difference must reach
SPARSE = 0.14  # and that the squared mean step must stay below; photographs have 0.2 and more


def has_fronts(images: Tensor) -> bool:
    """Whether the first of `(K, C, *spatial)` images has sharp and rare steps, judged on a few lines."""
    if not len(images):
        return False
    first, lines = images[0].detach().cpu().numpy(), []
    for axis, length in enumerate(first.shape[1:], 1):
        every = [slice(size // 16, None, max(size // 8, 1)) for size in first.shape[1:]]
        every[axis - 1] = slice(None)
        if length > 2:
            lines.append(np.diff(first[(slice(None), *every)].swapaxes(axis, -1)).reshape(len(first), -1))
    for steps in np.concatenate(lines, 1, dtype=float) if lines else ():
        steps /= (size := np.abs(steps).mean()) or 1
        square, bends = steps @ steps, steps[1:] - steps[:-1]
        if size and bends @ bends > SHARP * square and len(steps) < SPARSE * square:
            return True
    return False


@lru_cache(64)
def window(size: int, sides: tuple[str, str]) -> np.ndarray:
    """The pixels that stand at the places from `-REACH` to `size + REACH`."""
    return fold(np.arange(-REACH, size + REACH), size, sides)


def local_range(images: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    low = high = images
    for axis, sides in enumerate(edges, 2):
        index = torch.from_numpy(window(images.shape[axis], sides)).to(images.device)
        low = low.index_select(axis, index).unfold(axis, 2 * REACH + 1, 1).amin(-1)
        high = high.index_select(axis, index).unfold(axis, 2 * REACH + 1, 1).amax(-1)
    return low, high


def weight(images: Tensor, low: Tensor, high: Tensor, blur: Callable[[Tensor], Tensor]) -> Tensor:
    """Of this sampler: it counts where the values nearby keep to two plateaus."""
    axes = tuple(range(2, images.ndim))
    scale = (high.amax(axes, True) - low.amin(axes, True)).clamp(min=torch.finfo(images.dtype).tiny)
    jump, between = (high - low) / scale, blur((high - images) / scale * ((images - low) / scale))
    kept = BETWEEN / SPAN - between / jump.square().clamp(min=1e-6) * (4 / SPAN)
    return kept.clamp(0, 1) * (jump * (MOST / FAINT) - MOST).clamp(0, MOST)


def to_logits(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    jump = (high - low).clamp(min=torch.finfo(values.dtype).tiny ** 0.5)
    return torch.atanh(SQUEEZE * (2 * (values - low) / jump - 1).clamp(-1, 1))


def from_logits(logits: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return low + (high - low) * (logits.tanh() / SQUEEZE + 1) / 2


def sharpened(
    values: Tensor, images: Tensor, maps: Tensor, positions: Tensor, edges: Edges, spans: Tensor
) -> Tensor:
    """Correct a spline's `values`. `maps` are the `(K, 3, C, *spatial)` plateaus and weights.

    `spans` is the range of each position's cell.
    """
    shape = images.shape[2:]
    low, high, weight = sampling.sample(maps.flatten(1, 2), positions, edges).unflatten(1, (3, -1)).unbind(1)
    image, channel, *place = chosen = ((weight > 0) & (spans > FLAT * (high - low)) & (high > low)).nonzero(
        as_tuple=True
    )
    low, high, taps = low[chosen], high[chosen], []
    for x, size, sides in zip(sampling.folded(positions, shape, edges), shape, edges, strict=True):
        at, pixels = x[(image, *place)], torch.from_numpy(window(size, sides)).long().to(x.device)
        cell = at.detach().floor()
        taps.append([(pixels[cell.long() + REACH - 1 + k], w) for k, w in enumerate(catmull_rom(at - cell))])
    total = torch.zeros_like(low)
    for combination in product(*taps):
        indices, weights = zip(*combination, strict=True)
        total = total + to_logits(images[(image, channel, *indices)], low, high) * torch.stack(weights).prod(
            0
        )
    front = from_logits(total, low, high)
    return values.index_put(chosen, torch.lerp(values[chosen], front, weight[chosen]))
