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


def limited_blend(warped: Tensor, valid: Tensor, nodes: Tensor, left: int, neighbours: list[int], s: Tensor, settings: Settings) -> Tensor:
    """A linear blend of the interval's frames, plus the curvature that their neighbours agree on.

    A frame that has no data at a point leaves that point to the other.
    """
    first, second = warped[left], warped[left + 1]
    share = (s + 0.5).to(warped)
    between, weight = bool(abs(s) <= 0.5), share
    if between:
        pull = (valid[left + 1] + 1e-4) * share
        weight = pull / (pull + (valid[left] + 1e-4) * (1 - share))
    change = second - first
    line = torch.addcmul(first, weight, change)
    both, bends = valid[left] * valid[left + 1], []
    for outer in neighbours:
        factor = lagrange_weights(nodes[[outer, left, left + 1]], s)[0].to(warped)
        surprise = (warped[outer] - first).sub_(change, alpha=float(nodes[outer]) + 0.5)
        bends.append(surprise * (both * valid[outer] * factor))
    if len(bends) == 2:  # minmod: the gentler of the two parabolas, or neither if they disagree
        return line + bends[0].clamp(bends[1].clamp(max=0), bends[1].clamp(min=0))
    if bends and between:
        return line.add(bends[0], alpha=settings.end_curvature).clamp(torch.minimum(first, second), torch.maximum(first, second))
    return line


def damp_noise(blend: Tensor, noisy: Tensor, s: Tensor, edges: Edges, settings: Settings) -> Tensor:
    """Soften the finest detail where the two frames do not share it: it is not in the true frame either."""
    strength = (settings.denoise * (1 - 4 * s * s)).clamp(min=0).to(blend)
    return torch.lerp(blend, ops.blur(blend, edges, settings.denoise_blur), ops.resize(noisy * strength, blend.shape[1:], edges))
