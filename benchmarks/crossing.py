"""Waves that cross: what carrying them gains and costs. With a file's name, it draws a picture instead."""

import sys
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import waves
from exact import front
from matplotlib.figure import Figure
from memory import peak
from rivals import RIVALS, ours, rival_errors
from sequences import Case, kept
from speed import ratio
from tables import geometric_mean, show

import tsiwarp
from tsiwarp._methods.local import wave_fit

SHAPES = {1: (600,), 2: (192, 192), 3: (56, 56, 56)}
SEEDS = {1: range(1000, 1004), 2: range(1000, 1004), 3: range(1001, 1002)}  # training has others
GIVEN, WITHHELD = np.arange(8, 25, 4), np.array([10, 13, 18, 23])
one_warp = mock.patch.object(wave_fit, "LEFT_OVER", np.inf)(partial(ours))


def case(solver: str, seed: int, shape: tuple[int, ...]) -> Case:
    states = kept(name := f"{solver} {seed} {shape}", lambda: getattr(waves, solver)(seed, shape))
    return Case(name, states[GIVEN], GIVEN.astype(float), states[WITHHELD], WITHHELD.astype(float))


def accuracy() -> None:
    rows, every = [], []
    for dims, shape in SHAPES.items():
        found = []
        for own in (
            case(name, seed, shape) for name in ("acoustics", "ripples", "shocks") for seed in SEEDS[dims]
        ):
            model, best = tsiwarp.fit(own.frames, own.times), np.nanmin(rival_errors(own))
            error = own.error(model(own.queries))
            found.append(
                [own.error(one_warp(own)) / best, error / best, model.error(own.queries).mean() / error]
            )
        every += found
        rows.append([f"{dims}D", len(found), *summary(found)])
    rows.append(["all", len(every), *summary(every)])
    header = [
        "fields",
        "number",
        "one warp",
        "worst",
        "with waves",
        "worst",
        "estimates within a factor of 2",
    ]
    show("Mean absolute error, over that of the best rival", header, rows)


def summary(found: list[list[float]]) -> list[object]:
    without, carried, estimates = np.transpose(found)
    within = int((np.abs(np.log2(estimates)) <= 1).sum())
    return [geometric_mean(without), without.max(), geometric_mean(carried), carried.max(), within]


def cost() -> None:
    rows = []
    for shape in ((2000,), (256, 256), (64, 64, 64)):
        full = case("ripples", 1003, shape)
        fronts = np.array([front(shape, shape[-1] / 4 + 6 * k) for k in range(5)], np.float32)
        plain = Case("", fronts, full.times, full.truth, full.queries)
        rows.append(["x".join(map(str, shape)), ratio(partial(ours, full), partial(ours, plain))])
    show("Time of a window and a query, over that with one front", ["frames", "ratio"], rows)


def memory() -> None:
    frames, peaks = case("ripples", 1003, (64, 64, 64)).frames, []
    with TemporaryDirectory() as folder:
        for copies in (0, 4, 12):
            np.save(
                path := Path(folder, "in.npy"),
                np.pad(frames, [(0, 0), (0, 64 * copies), (0, 0), (0, 0)], "symmetric"),
            )
            peaks.append(peak("reconstruct", path, "--t", 1.5, "-o", Path(folder, "out.npy")))
    rows = [[f"{copies}x64x64", size] for copies, size in zip((64, 320, 832), peaks, strict=True)]
    show("Peak memory", ["frames", "GB"], rows)


def draw(target: str) -> None:
    own, figure = case("shocks", 1003, SHAPES[2]), Figure((9, 3.3), layout="constrained")
    flow, truth = RIVALS["DIS finest"][0](own)[2], own.truth[2]
    worst = np.unravel_index(np.abs(flow - truth)[40:-40, 40:-40].argmax(), np.subtract(truth.shape, 80))
    crop = tuple(slice(first, first + 80) for first in worst)
    panels = {"Truth": truth, "Optical flow": flow, "tsiwarp": ours(own)[2]}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(values[crop], "magma", vmin=truth[crop].min(), vmax=truth[crop].max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(target, dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsiwarp.TsiwarpWarning)
    for job in [partial(draw, sys.argv[1])] if sys.argv[1:] else [memory, accuracy, cost]:
        job()
