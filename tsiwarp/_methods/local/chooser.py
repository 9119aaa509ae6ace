"""Weigh the candidates' variants at each point, by how they differ and how well each fits.

A first network reads the features of each patch, once for a window. It gives a context, and what a choice
would gain there. Where that is worth its time, a second one reads the context and each point's own features,
and gives the weights. Neither knows what a candidate is.
"""

from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.local import network
from tsiwarp._methods.local.candidates import CANDIDATES
from tsiwarp._methods.local.candidates.candidate import Proposal
from tsiwarp._methods.local.features import Features
from tsiwarp._methods.local.interval import Interval, Points

FLOOR = 3e-4  # of the change nearby; a smaller difference counts as this much
MARGIN = 0.015  # a weight below this is exactly zero
LOWEST = 0.3  # height of a query below which differences are not scaled up any further
SLIGHT = 0.12  # unexplained share of the change at which a choice must gain twice as much
ANY_GAIN = 0.003
OVERHEAD = 0.1  # of any choice in a query, in the cost of one at every point
RINGING = 0.05  # of the frames' range; a smaller excess over it is no sum of waves
MOST = 4.0  # factor of an error term


class Context(NamedTuple):
    scale: Tensor  # as in `Features`
    gain: Tensor  # the logarithm of the share of the error that a choice removes, over that of the area
    state: Tensor

    @classmethod
    def of(cls, planes: Tensor) -> "Context":
        return cls(planes[0], planes[1], planes[2:])


class Options(NamedTuple):
    """At some points. A candidate that does not apply has the default's values and no misfit."""

    values: Tensor  # (variants, C, points)
    misfits: Tensor  # (misfits, C, points)
    offered: Tensor  # (variants,): 0 if its candidate applies, else minus infinity

    @classmethod
    def of(cls, proposals: list[Proposal | None], default: Tensor) -> "Options":
        values, misfits, offered, zero = [], [], [], torch.zeros_like(default)
        for candidate, proposal in zip(CANDIDATES, proposals, strict=True):
            values += proposal.values if proposal else [default] * len(candidate.variants)
            misfits += proposal.misfits if proposal else [zero] * len(candidate.misfits)
            offered += [0 if proposal else -torch.inf] * len(candidate.variants)
        return cls(torch.stack(values), torch.stack(misfits), default.new_tensor(offered))


def planes() -> int:
    """Of a context."""
    return 1 + len(network.networks(torch.float32, torch.device("cpu")).context[-1][0])


def context_planes(features: Features) -> Tensor:
    """What `Context.of` takes, on the patches."""
    (matrix, bias), *others = network.networks(torch.float32, features.local.device).context
    own, shared = matrix.split([len(features.local), len(features.overall)], 1)
    made = network.run([(own, bias + shared @ features.overall[:, None]), *others], features.local.flatten(1))
    return torch.cat([features.scale[None], made.view(-1, *features.scale.shape)])


def least_gain(interval: Interval) -> float:
    """Where motion explains nearly all of the change, the error is small, and a share of it is worth less."""
    if any(candidate.corrects and candidate.applies(interval) for candidate in CANDIDATES):
        return ANY_GAIN
    least = interval.settings.least_gain * (1 + SLIGHT / max(interval.scores.unexplained, 0.003))
    return max(least, interval.tolerated)


def gate(gain: Tensor, least: float) -> Tensor:
    """From 0 to 1: how much of the choice is taken."""
    surplus = gain - log(least)
    worthwhile = surplus.detach().clamp(0, 10).expm1().mean() > OVERHEAD
    return (3 * surplus).clamp(0, 1) * worthwhile


def point_features(options: Options, points: Points, scale: Tensor) -> Tensor:
    """Each variant's distance from the default and from the plain blend, the misfits, and the time."""
    query, values = points.query, options.values
    units, inverse = query.interval.frames.units / values.shape[1], (-scale).exp()
    raised = inverse / query.height.clamp(min=LOWEST)
    sizes = [
        ops.distances(values[1:], points.default, units, raised, FLOOR),
        ops.distances(values[1:], points.plain, units, raised, FLOOR),
        ops.distances(options.misfits, torch.zeros_like(points.plain), units, inverse, FLOOR),
    ]
    offset = (2 * query.share - 1).clamp(-0.8, 0.8)
    time = torch.stack([offset, offset.abs()]).mul(3).exp()[:, None].expand(2, len(scale))
    return torch.cat([*sizes, time]).log_()


def weights_from(logits: Tensor, offered: Tensor, margin: float = MARGIN) -> Tensor:
    weights = ((logits + offered).softmax(0) - margin).relu()
    return weights / weights.sum(0)


def bounds(options: Options, points: Points) -> tuple[Tensor, Tensor]:
    """Of the result, `(C, points)`: the frames' range, and what a candidate adds up to beyond it."""
    (low, high), first, own = points.query.interval.frames.extremes, 0, list[Tensor]()
    for candidate in CANDIDATES:
        if candidate.adds_up:
            own.append(options.values[first])
        first += len(candidate.variants)
    below, above = (torch.stack(own).mul(sign).amax(0) - sign * end for sign, end in ((-1, low), (1, high)))
    below, above = (x.minimum(3 * (x - RINGING * (high - low))).relu() for x in (below, above))
    return low - below, high + above


def error_terms(options: Options, points: Points, aligned_error: Tensor) -> Tensor:
    """The terms of the error estimate that do not depend on the choice, `(terms, C, points)`."""
    firsts = [sum(len(earlier.misfits) for earlier in CANDIDATES[:k]) for k in range(len(CANDIDATES))]
    return torch.cat([aligned_error[None], options.misfits[firsts].abs_() * points.query.height])


def estimate(
    logits: Tensor, terms: Tensor, values: Tensor, weights: Tensor, result: Tensor, plain: Tensor
) -> Tensor:
    """A weighted sum of those, of the chosen values' spread, and of the distance from the plain blend."""
    spread = ((values - result).abs() * weights[:, None]).sum(0)
    terms = torch.cat([torch.stack([spread, (result - plain).abs()]), terms])
    return (terms * (MOST * logits.sigmoid())[:, None]).sum(0)
