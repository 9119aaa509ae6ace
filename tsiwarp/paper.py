"""The parts of G. Welper's *Transformed snapshot interpolation*, for your own transforms and snapshots.

Examples
--------
>>> import torch
>>> def front(t):
...     return lambda x: torch.tanh(20 * (x[..., 0] - t))
>>> model = Interpolant({0.4: front(0.4), 0.6: front(0.6)}, lambda nu, eta: Shift([0.0]))
>>> points = torch.linspace(0, 1, 200)[:, None]
>>> train(model, {0.5: front(0.5)}, points=points, rate=0.02).error < 0.01
True
"""

from tsiwarp._core.lagrange import lagrange_weights, lebesgue_constant
from tsiwarp._methods.paper.descent import chain, train
from tsiwarp._methods.paper.interpolant import Interpolant, Picture
from tsiwarp._methods.paper.polynomial import Polynomial, Shift

__all__ = [
    "Interpolant",
    "Picture",
    "Polynomial",
    "Shift",
    "chain",
    "lagrange_weights",
    "lebesgue_constant",
    "train",
]
