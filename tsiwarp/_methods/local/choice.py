"""Weigh the candidates for the blend, and the symptoms of its error, by the evidence.

Each is a logistic regression with one hidden layer. `benchmarks/calibrate.py` fits them, and writes
`choice.json`.
"""

import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._methods.local.evidence import Evidence, unexplained

MARGIN = 0.02  # a weight this near to 0 or 1 is exactly that
MOST = (2.0, 1.0, 0.8, 2.0, 0.4, 0.8)  # factor of each symptom


class Network(NamedTuple):
    local: Tensor  # (H, F)
    overall: Tensor  # (H, G)
    bias: Tensor  # (H,)
    output: Tensor  # (O, H)
    offset: Tensor  # (O,)

    def __call__(self, local: Tensor, overall: Tensor) -> Tensor:
        """From `(..., F, points)` and `(..., G)` to `(..., O, points)`."""
        own = self if local.is_cpu else Network(*(part.to(local.device) for part in self))
        hidden = own.local @ local + (overall @ own.overall.T + own.bias)[..., None]
        return own.output @ torch.tanh(hidden) + own.offset[:, None]


class Weights(NamedTuple):
    before: Tensor  # of the curvature that the earlier neighbour shows along the trajectories
    after: Tensor
    plain: Tensor  # of the blend in place, against the warped one
    cubic: Tensor  # of the cubic's part in that blend, which is otherwise linear
    noise: Tensor  # of a slight blur
    polynomial: Tensor  # of the polynomial in time through all frames, against all of the above


@cache
def networks() -> dict[str, Network]:
    stored = json.loads(files(__package__).joinpath("choice.json").read_text())
    return {
        name: Network(**{part: torch.tensor(values, dtype=torch.float32) for part, values in parts.items()})
        for name, parts in stored.items()
    }


def weights_from(logits: Tensor, lean: Tensor, allowed: Tensor) -> Weights:
    """`logits` are `(..., 6, points)`. `allowed` is `(..., 6)`, and is 0 for a candidate that is absent."""
    both, side, *others = logits.unbind(-2)
    logits = torch.stack([both - side * lean, both + side * lean, *others], -2)
    shares = ((1 + 2 * MARGIN) * logits.sigmoid() - MARGIN).clamp(0, 1) * allowed[..., None]
    before, after, *others = shares.unbind(-2)
    total = (before + after).clamp(min=1)
    return Weights(before / total, after / total, *others)


def error_factors(logits: Tensor, local: Tensor, weights: Weights) -> Tensor:
    """Of the `symptoms`, `(..., 6, points)`. Each counts as far as its candidate does."""
    plain = weights.plain * (1 - weights.polynomial)
    warped = 1 - plain - weights.polynomial
    # What warping changes is in doubt as far as it leaves a mismatch, or the choice is open.
    doubt = unexplained(local) * (1 - weights.polynomial) + warped * (1 - warped)
    shares = torch.stack([1 - weights.polynomial, doubt, warped, weights.polynomial, plain, warped], -2)
    return logits.sigmoid() * shares * logits.new_tensor(MOST)[:, None]


def choose(evidence: Evidence, allowed: list[bool]) -> tuple[Weights, Tensor]:
    """The candidates' weights on patches, and the `(symptoms, *patches)` factors of the error estimate."""
    local, shape = evidence.local.flatten(1), evidence.lean.shape
    logits, factors = (networks()[name](local, evidence.overall) for name in ("blend", "error"))
    weights = weights_from(logits, evidence.lean.flatten(), local.new_tensor(allowed))
    return Weights(*(weight.view(shape) for weight in weights)), error_factors(factors, local, weights).view(
        -1, *shape
    )
