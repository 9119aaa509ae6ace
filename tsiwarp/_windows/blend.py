"""Blend aligned frames, `(K, C, *spatial)`, with Lagrange weights that create no new extrema."""

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._core.lagrange import lagrange_weights
from tsiwarp._training.settings import Settings


def lagrange_blend(frames: Tensor, nodes: Tensor, t: Tensor) -> Tensor:
    """The paper's `sum(l_eta(t) * v(x, eta))`."""
    return torch.tensordot(lagrange_weights(nodes, t).to(frames), frames, 1)


def guarded_blend(
    warped: Tensor, valid: Tensor, nodes: Tensor, left: int, heed: dict[int, Tensor], s: Tensor
) -> Tensor:
    """A linear blend of the interval's frames, plus the curvature that their neighbours show.

    `heed` gives each neighbour's say at each point; with two of a half, this is the cubic Lagrange
    blend at the middle of even frames. A frame without data at a point leaves that point to the others.
    """
    first, share = warped[left], (s + 0.5).to(warped)
    change, both = warped[left + 1] - first, valid[left] * valid[left + 1]
    if abs(s) <= 0.5:
        pull = (valid[left + 1] + 1e-4) * share
        share = pull / (pull + (valid[left] + 1e-4) * (1 - share))
    result = torch.addcmul(first, share, change)
    for outer, say in heed.items():
        weight = lagrange_weights(nodes[[outer, left, left + 1]], s)[0].to(warped)
        surprise = (warped[outer] - first).sub_(change, alpha=float(nodes[outer]) + 0.5)
        result = torch.addcmul(result, surprise, say * both * valid[outer] * weight)
    return result


def damp_noise(blend: Tensor, noisy: Tensor, s: Tensor, edges: Edges, settings: Settings) -> Tensor:
    """Soften the finest detail where the two frames do not share it: it is not in the true frame either."""
    strength = (settings.denoise * (1 - 4 * s * s)).clamp(min=0).to(blend)
    return torch.lerp(blend, ops.blur(blend, edges, settings.denoise_blur), ops.resize(noisy * strength, blend.shape[1:], edges))
