"""Split an amount over a period along the motion.

What moves during the period leaves a streak. The rates that are interpolated between such streaks are
sharpened by Richardson-Lucy deconvolution along the motion, and then made to add up at every point.
"""

from math import ceil

import torch
from torch import Tensor

from tsiwarp._space.space import Space

ROUNDS = 8  # more suit a steady cell, and fewer suit showers that come and go
STEP = 1.5  # points that the picture may move from one node in time to the next
NODES = 4, 16  # the fewest and the most steps in a period
EVEN = 0.01  # share of the amount that falls evenly, so that no point is left without a rate
SIGNED = 0.01  # share of an amount that must have the other sign for corrections to be added, not multiplied


def step_count(speed: Tensor | None) -> int:
    """For `(D, *spatial)` moves in points over the whole period."""
    fast = 0 if speed is None else float(speed.detach().abs().max())
    return min(max(2 * ceil(fast / STEP / 2), NODES[0]), NODES[1])


def node_weights(steps: int, start: float, end: float) -> Tensor:
    """Of the rates at even nodes from 0 to 1, in their integral between two shares of the period."""
    reach = (
        torch.tensor([start, end], dtype=torch.float64)[:, None] * steps - torch.arange(steps + 1)
    ).clamp(-1, 1)
    return (reach - reach * reach.abs() / 2).diff(dim=0)[0].clamp(min=0) / steps


def sign_of(total: Tensor) -> int:
    """0 if it has both signs, beyond what rounding explains."""
    known = total.detach().nan_to_num()
    size, net = float(known.abs().sum()), float(known.sum())
    return 0 if size - abs(net) > 2 * SIGNED * size else -1 if net < 0 else 1


def matched(rates: Tensor, amount: Tensor, sign: int, speed: Tensor | None, space: Space | None) -> Tensor:
    """From `(nodes, C, *spatial)` first guesses to rates whose mean over the period is `amount`.

    Given the field's `sign`, each point's rates have that of its amount.
    """
    known, steps, signed, sign = amount.detach().nan_to_num(), len(rates) - 1, not sign, sign or 1
    weights = node_weights(steps, 0, 1).to(rates)
    wanted, holes = amount.nan_to_num() * sign, amount.isnan()
    rates = torch.where(rates.isnan(), wanted, rates * sign)
    floor = 1e-4 * float(known.abs().max()) + torch.finfo(rates.dtype).tiny ** 0.5
    if not signed:
        rates = rates.clamp(min=0) + EVEN * wanted.abs() + 1e-3 * floor
    if speed is not None and space is not None:
        shifts = torch.linspace(-0.5, 0.5, steps + 1).to(rates)[:, None]

        def moved(values: Tensor, direction: int) -> Tensor:
            return space.displace(values.expand(rates.shape), speed[None], direction * shifts)[0]

        for _ in range(ROUNDS):
            mean = torch.tensordot(weights, rates, 1)
            miss = wanted - mean if signed else (wanted.clamp(min=0) + floor) / (mean + floor) - 1
            change = moved(torch.tensordot(weights, moved(miss.masked_fill(holes, 0), 1), 1), -1)
            rates = rates + change if signed else rates * (1 + change).clamp(min=1e-3)
    mean = torch.tensordot(weights, rates, 1)
    return (rates - mean) * sign + amount if signed else rates / mean * amount
