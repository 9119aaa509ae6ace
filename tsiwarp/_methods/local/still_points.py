"""A point that is the same in all frames keeps its value, unless something is seen to cross it.

Both aligned frames must show that thing. It must also exceed what the motion gets wrong at this point in the
frames themselves, which is how a label or a wall differs from the background of a thin line.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.frames import SAME, Frames
from tsiwarp._methods.local.interval import Query
from tsiwarp._methods.local.still_layer import CONTRAST, amid_change, filled, has_still_layer, marks

FAINT = 1e-3  # of the range, for what crosses
BESIDE = 0.02  # share of the points nearby
SURE = 1.5  # times the mismatch, from which it begins to count


def _opaque(frames: Frames) -> Tensor:
    """Where the picture goes on changing beneath or beside a point, whatever crosses it does not show."""
    found = frames.derived(amid_change) > BESIDE
    if frames.derived(has_still_layer) and (hidden := frames.derived(marks)) is not None:
        for values, unit in zip(frames.values.detach().unbind(1), frames.units.tolist(), strict=True):
            values = filled(values, frames.space, hidden)
            found |= hidden & ((values.amax(0) - values.amin(0)) * unit > CONTRAST)
    return found.flatten()


class Freedom(NamedTuple):
    """Of the points that are the same in all frames: 0 where one keeps its value, and up to 1 elsewhere."""

    places: Tensor  # in the flattened space
    shares: Tensor


def still_index(frames: Frames) -> Tensor:
    return ops.nonzero(frames.variation.flatten() <= SAME).int()


def freedom(query: Query) -> Freedom:
    interval, frames = query.interval, query.interval.frames
    if not len(index := frames.derived(still_index)):
        return Freedom(index, frames.values.new_zeros(0))
    own, aligned = (
        ops.take(values.flatten(-len(frames.space.shape)), index)
        for values in (frames.values[interval.left], query.aligned.warped[query.pair])
    )
    crossing = frames.units @ (ops.median([*aligned, own]) - own).abs()
    faint = max(FAINT, len(own) * frames.tolerance)
    shares, some = torch.zeros_like(crossing), ops.nonzero(crossing.detach() > SURE * faint)
    if len(some):
        doubt = frames.units @ interval.end_mismatch(index[some]) + faint
        shares = shares.index_put((some,), (crossing[some] / doubt - SURE).clamp(0, 1))
    if shares.any():
        shares = shares.masked_fill(ops.take(frames.derived(_opaque), index), 0)
    return Freedom(index, shares)
