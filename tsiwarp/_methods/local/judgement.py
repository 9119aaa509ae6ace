"""From a window's trajectories to the weights of its candidates, and to how far it can be trusted."""

from math import log
from typing import NamedTuple

import torch
from torch import Tensor

from tsiwarp._methods.local import choice, evidence, symptoms
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.protocol import Learned
from tsiwarp._space.pixels import Pixels
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space
from tsiwarp._trust.alignment import Maps, Scores
from tsiwarp._trust.ambiguity import drags_a_still_pattern, wrong_period
from tsiwarp._trust.diagnosis import lost

UNEVEN = 6  # ratio of gaps beyond which nothing but a line in place can be trusted


class Fit(NamedTuple):
    fields: Tensor
    dense: Tensor  # the same on the level that is measured
    scores: Scores
    maps: Maps
    contrast: float
    sides: list[bool]  # whether each neighbour took part


def _weigh(
    settings: Settings,
    fit: Fit,
    found: evidence.Misfits,
    space: Space,
    channels: int,
    times: Tensor,
    curved: bool,
) -> tuple[choice.Weights, Tensor]:
    gaps = times.diff().tolist()
    flags = [
        *(float(sum(fit.sides) > count) for count in (0, 1)),
        *(float(curved and len(times) > count) for count in (3, 4)),
        min(log(max(gaps) / min(gaps)), 2),
        settings.skip_levels,
        float(not isinstance(space, Pixels)),
    ]
    gathered = evidence.gather(found, fit.maps, fit.fields, space, channels, fit.sides, flags)
    sampled = [side and settings.neighbours for side in fit.sides]
    weights, factors = choice.choose(gathered, [*sampled, True, curved, settings.denoise > 0, curved])
    if curved and len(times) > 3:
        sure = evidence.resolved(found, fit.maps, space.holding(found.activity))
        weights = weights._replace(polynomial=weights.polynomial.maximum(sure))
        factors = symptoms.with_polynomial(factors, sure)
    return weights, factors


def _worthwhile(settings: Settings, weights: choice.Weights, found: evidence.Misfits, maps: Maps) -> Learned:
    """A candidate that would hardly change the result gets no weight, and is never computed."""
    bow, others = found.curvature / 8, 1 - weights.polynomial
    error = (
        others * torch.lerp(maps.mismatch, found.exponential / 8, weights.plain)
        + weights.polynomial * found.polynomial
    )
    least = settings.negligible * float(error.sum())
    effects = {
        "plain_weight": (weights.plain, others * (maps.disagreement + bow * weights.cubic)),
        "cubic_weight": (weights.cubic, others * weights.plain * bow),
        "noise_weight": (weights.noise, others * found.finest_detail),
        "polynomial_weight": (weights.polynomial, maps.disagreement + bow),
    }
    return {name: w if float((w * effect).sum()) > least else 0 * w for name, (w, effect) in effects.items()}


def judge(
    settings: Settings, fit: Fit, levels: list[Level], small: Level, times: Tensor, left: int
) -> Learned:
    """The blend's maps, the error's factors and the scores. The fit was measured on `small`."""
    maps, gaps, thorough = fit.maps, times.diff().tolist(), not settings.skip_levels
    found = evidence.misfits(small, levels[0] if thorough else None, times, left, fit.dense)
    connected = sum(fit.sides) == (left > 0) + (left + 2 < len(times))
    curved = len(times) > 2 and connected and max(gaps) <= UNEVEN * min(gaps)
    weights, factors = _weigh(settings, fit, found, levels[0].space, len(small.values), times, curved)

    pair, calm = small.only(slice(left, left + 2)), evidence.calm(found) * (curved and len(times) > 3)
    dragged = thorough and drags_a_still_pattern(pair, fit.dense[:1])
    # If the fit is chance, only a line in place can be trusted, unless the change is smooth.
    if chance := 1.0 if dragged else lost(fit.scores):
        kept = 1 - chance * (1 - calm)
        weights = weights._replace(
            plain=weights.plain.clamp(min=chance),
            cubic=weights.cubic * kept,
            polynomial=weights.polynomial * kept,
        )
    warped = (1 - weights.plain) * (1 - weights.polynomial)
    undecided = 4 * float((warped * (1 - warped) * maps.disagreement).mean()) / fit.contrast
    rival = 1.0 if dragged else wrong_period(pair, fit.dense[:1])
    # A smooth change in place is no cause for a warning.
    rough = 1 - float((calm.maximum(weights.polynomial) * maps.mismatch).sum()) / (
        float(maps.mismatch.sum()) + 1e-12
    )
    scores = fit.scores._replace(erratic=fit.scores.erratic * rough, ambiguous=max(undecided * rough, rival))
    return _worthwhile(settings, weights, found, maps) | {
        "neighbour_weight": torch.stack([weights.before, weights.after]),
        "error_factors": symptoms.with_rival(factors, rival),
        "scores": torch.tensor(scores, dtype=torch.float32),
    }
