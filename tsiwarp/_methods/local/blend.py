"""Blend aligned frames, `(K, C, *spatial)`, with Lagrange weights that create no new extrema."""

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.local.settings import Settings
from tsiwarp._space.space import Space


def guarded_blend(
    warped: Tensor,
    valid: Tensor,
    nodes: Tensor,
    left: int,
    neighbour_weight: Tensor,
    drift: Tensor,
    reach: Tensor,
    s: Tensor,
) -> Tensor:
    """A linear blend of the interval's frames, plus the curvature that their neighbours show.

    With both of `neighbour_weight` at a half, this is the cubic Lagrange
    blend at the middle of even frames. A frame without data at a point leaves that point to the other,
    which then changes by `drift` times `reach` over the interval.
    No neighbour counts as straying by more than `reach`, which keeps its hot pixels out.
    """
    # A frame of the interval stands in for a missing neighbour, and strays by zero.
    order = [max(left - 1, 0), left, left + 1, min(left + 2, len(nodes) - 1)]
    places = (nodes[[order[0], order[3]]] + 0.5).tolist()
    share = (s + 0.5).to(warped)
    # Lagrange, on three nodes.
    weights = torch.stack([share * (share - 1) / (place * (place - 1) or 1) for place in places])
    if kernels := ops.fused(warped, valid, share):
        result, count, channels = torch.empty_like(warped[0]), *warped.shape[:2]
        numbers = warped.new_tensor([float(share), *places, *weights.tolist()]).numpy()
        planes = ops.array(warped, count, channels, -1), ops.array(valid, count, valid.shape[1], -1)
        kernels.blend(
            *planes,
            ops.array(neighbour_weight, 2, -1),
            ops.array(drift, channels, -1),
            ops.array(reach, -1),
            tuple(order),
            numbers,
            ops.array(result, channels, -1),
        )
        return result
    first = warped[left]
    change, both = warped[left + 1] - first, valid[left] * valid[left + 1]
    pull = (valid[left + 1] + 1e-4) * share
    taken = pull / (pull + (valid[left] + 1e-4) * (1 - share)) if 0 <= share <= 1 else share
    result = first + taken * change + (share - taken) * drift * reach
    for outer, place, weight, trusted in zip(order[::3], places, weights, neighbour_weight, strict=True):
        surprise = warped[outer] - first - place * change
        result = result + surprise.clamp(-reach, reach) * (trusted * both * valid[outer] * weight)
    return result


def damp_noise(blend: Tensor, noisy: Tensor, s: Tensor, space: Space, settings: Settings) -> Tensor:
    """Soften the finest detail where the two frames do not share it: it is not in the true frame either."""
    strength = (settings.denoise * (1 - 4 * s * s)).clamp(min=0).to(blend)
    return torch.lerp(blend, space.blur(blend, settings.denoise_blur), noisy * strength)
