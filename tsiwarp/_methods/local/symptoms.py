"""Estimate the default method's error, as a weighted sum of its symptoms."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._core.lagrange import last_term
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import in_place
from tsiwarp._space.space import Space

COUNT = 6
SPREAD = 1.0  # pixels over which the place of an error is uncertain
LAST_TERM = 0.6  # of what the farthest frame adds to a polynomial in time, where that alone counts


def of_channel(
    space: Space, values: Tensor, left: int, nodes: Tensor, s: Tensor, pair: Tensor, aligned_error: Tensor
) -> Iterator[Tensor]:
    """From one channel of the window's frames, and of the interval's two after they are aligned."""
    share, height = (s + 0.5).to(values), (1 - 4 * s * s).abs().to(values)
    yield aligned_error
    yield (torch.lerp(pair[0], pair[1], share) - torch.lerp(values[left], values[left + 1], share)).abs_()
    yield (pair[1] - pair[0]).abs_().mul_(height)
    yield torch.tensordot(last_term(nodes, s).to(values), values, 1).abs_() * (len(nodes) > 2)
    slopes = values.diff(dim=0).div_(nodes.diff().to(values).view(-1, *[1] * (values.ndim - 1)))
    yield in_place.unevenness(slopes, left).mul_(height)
    change = slopes[left].abs()
    del slopes
    detail = pair[0] - space.blur(pair[0], 0.7)  # which resampling cannot carry exactly, where anything moves
    yield (detail - space.blur(detail, 0.7)).abs_().clamp_(max=change).mul_(height)


def with_polynomial(factors: Tensor, share: Tensor) -> Tensor:
    """Where the polynomial takes over, only its own symptom is left."""
    factors = factors * (1 - share)
    factors[3] += LAST_TERM * share
    return factors


def with_rival(factors: Tensor, difference: float) -> Tensor:
    """If another motion fits as well, the warp's whole effect is in doubt."""
    factors[1].clamp_(min=min(difference, 1.0))
    return factors


def weighted(
    frames: Frames, left: int, nodes: Tensor, s: Tensor, pair: Tensor, aligned_error: Tensor, factors: Tensor
) -> Tensor:
    space = frames.space
    for c, values in enumerate(frames.values.unbind(1)):
        total = torch.zeros_like(aligned_error[c])
        for factor, symptom in zip(
            factors, of_channel(space, values, left, nodes, s, pair[:, c], aligned_error[c]), strict=True
        ):
            total.addcmul_(space.resample(factor.to(total)), symptom)
            del symptom
            heap.release(pair)
        aligned_error[c] = space.blur(total, SPREAD)
    return aligned_error


def uncalibrated(
    frames: Frames, nodes: Tensor, s: Tensor, aligned_error: Tensor, polynomial: Tensor | None
) -> Tensor:
    """For a fit without factors, as format version 1 saved it."""
    if polynomial is None:
        return aligned_error
    own = LAST_TERM * torch.tensordot(last_term(nodes, s).to(frames.values), frames.values, 1).abs()
    return torch.lerp(aligned_error, own, polynomial)
