"""Fit the factors in `tsiwarp/_methods/local/in_place.py` on the runs in `foam.RUNS`, and print them."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple
from unittest import mock

import foam
import torch
from meshes import Case, cases
from torch import Tensor

from tsiwarp._formats.vtk.datasets import contents
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import in_place
from tsiwarp._methods.local.method import Local
from tsiwarp._methods.local.settings import PRESETS
from tsiwarp._methods.window import Window
from tsiwarp._space.mesh.sites import find_sites
from tsiwarp._space.mesh.space import MeshSpace

KEPT = 1500  # values of each withheld frame, drawn by the size of their errors


class Samples(NamedTuple):
    evidence: Tensor  # in the order of `FACTORS`
    errors: Tensor  # of the warped blend, the cubic and the polynomial, over the best blend's mean error


def _query(window: Window, t: float, truth: Tensor) -> Samples:
    with mock.patch.object(in_place, "weights", wraps=in_place.weights) as spy:
        learned = window.learned
    if not spy.called:  # a cut, where these factors have no say
        return Samples(torch.zeros(len(in_place.FACTORS), 0), torch.zeros(3, 0))
    errors, ones = [], torch.ones_like(learned["plain_weight"])
    for plain, smooth in ((0, 0), (1, 0), (0, 1)):
        forced = learned | {"plain_weight": plain * ones, "polynomial_weight": smooth * ones}
        errors.append(
            Window(window.method, window.frames, window.left, forced).frame(torch.tensor(t)) - truth
        )
    stacked = torch.stack(errors).flatten(1).float()
    sizes = stacked.abs().mean(0) + 1e-30
    drawn = torch.multinomial(sizes, KEPT, replacement=True)
    found = torch.stack([spy.call_args.args[0][name] * ones for name in in_place.FACTORS])
    evidence = window.frames.space.resample(found)[:, drawn % truth.shape[-1]].float()
    return Samples(evidence, stacked[:, drawn] * sizes.mean() / sizes[drawn])


def samples(case: Case) -> Samples:
    space, method, found = (
        MeshSpace(find_sites(contents(case.mesh).mesh, "cells")),
        Local(PRESETS["default"].on_mesh()),
        [],
    )
    frames, truths = (space.gather(torch.from_numpy(x).transpose(1, 2)) for x in (case.frames, case.truth))
    for t, truth in zip(case.truth_times.tolist(), truths, strict=True):
        span = method.span(case.times, int(case.times.searchsorted(t)) - 1)
        members = Frames(frames[list(span.members)], case.times[span.members].tolist(), None, space)
        found.append(_query(Window(method, members, span.left), t, truth))
    evidence, errors = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return Samples(evidence, errors / case.best_blend())


def ratio(sample: Samples, factors: Tensor) -> Tensor:
    warped, polynomial = (factors.T @ sample.evidence).sigmoid()
    return sample.errors[1].lerp(sample.errors[2], polynomial).lerp(sample.errors[0], warped).abs().mean()


def fit(data: Sequence[Samples]) -> Tensor:
    """Least mean logarithm of the error, with a penalty for any case that a blend nearly matches."""
    factors = torch.zeros(len(in_place.FACTORS), 2, requires_grad=True)
    optimiser = torch.optim.LBFGS([factors], max_iter=150, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        ratios = torch.stack([ratio(sample, factors) for sample in data])
        total = ((ratios + 0.15).log() + 10 * (ratios / 0.9).log().relu().square()).mean()
        total = total + 3e-4 * factors.square().sum()
        total.backward()
        return total

    optimiser.step(loss)
    return factors


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    factors = fit([samples(case) for case in cases(foam.RUNS)])
    for name, (warped, polynomial) in zip(in_place.FACTORS, factors.tolist(), strict=True):
        print(f'"{name}": ({warped:.2f}, {polynomial:.2f}),')
