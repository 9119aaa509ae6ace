"""Two-parameter sweeps, beside multilinear blending and EZyRB's POD with RBF. Plots `out/surrogate.png`."""

import warnings
from collections.abc import Iterator
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from exact import sod
from ezyrb import POD, RBF, Database, ReducedOrderModel
from scipy.interpolate import RegularGridInterpolator
from simulate import OUT
from tables import show

import tsiwarp

METHODS = ("tsiwarp", "multilinear", "POD + RBF")
Sweep = tuple[
    list[np.ndarray], np.ndarray, np.ndarray, np.ndarray
]  # axes, frames on their grid, queries, truth


def errors(axes: list[np.ndarray], frames: np.ndarray, queries: np.ndarray, truth: np.ndarray) -> list[float]:
    points, snapshots = np.array(list(product(*axes))), frames.reshape(-1, *truth.shape[1:])
    low, span = points.min(0), np.ptp(points, axis=0)  # RBFs need parameters of like size
    rom = ReducedOrderModel(
        Database((points - low) / span, snapshots.reshape(len(points), -1)), POD("svd", rank=-1), RBF()
    )
    reduced = rom.fit().predict((queries - low) / span)
    made = [
        tsiwarp.fit(snapshots, points)(queries),
        RegularGridInterpolator(axes, frames)(queries),
        np.reshape(getattr(reduced, "snapshots_matrix", reduced), truth.shape),
    ]
    return [float(np.abs(frames - truth).mean()) for frames in made]


def sod_sweeps() -> Iterator[Sweep]:
    queries = np.random.default_rng(0).uniform([0.1, 5], [0.2, 15], (30, 2))
    for count in (3, 4, 5, 7):
        axes = [np.linspace(0.1, 0.2, count), np.linspace(5, 15, count)]
        frames = np.array([[sod(t, ratio, 1000) for ratio in axes[1]] for t in axes[0]])
        yield axes, frames, queries, np.array([sod(t, ratio, 1000) for t, ratio in queries])


def bubble_sweeps() -> Iterator[Sweep]:
    """Queries have odd places on both axes, so that no grid holds one, or even its row or column."""
    run = dict(np.load(OUT / "bubble_sweep.npz"))
    places = list(product(range(1, 17, 4), range(1, 9, 2)))
    queries = np.array([(run["times"][i], run["pressures"][j]) for i, j in places])
    for in_time, in_pressure in [(8, 4), (4, 4), (4, 2), (2, 2)]:
        axes = [run["times"][::in_time], run["pressures"][::in_pressure]]
        yield (
            axes,
            run["frames"][::in_time, ::in_pressure],
            queries,
            np.array([run["frames"][place] for place in places]),
        )


def main() -> None:
    warnings.simplefilter("ignore", tsiwarp.TsiwarpWarning)
    problems = {"Sod tube over time and pressure ratio": sod_sweeps()}
    if (OUT / "bubble_sweep.npz").exists():
        problems["Shock bubble over time and shock strength"] = bubble_sweeps()
    figure, panels = plt.subplots(
        1, len(problems), figsize=(5 * len(problems), 3.6), squeeze=False, layout="constrained"
    )
    for panel, (title, sweeps) in zip(panels[0], problems.items(), strict=True):
        results = {sweep[1].shape[:2]: errors(*sweep) for sweep in sweeps}
        rows = [[f"{a} x {b}", *row, row[0] / min(row[1:])] for (a, b), row in results.items()]
        show(f"{title}: mean L1 error", ["snapshots", *METHODS, "ratio to the better"], rows)
        panel.semilogy([a * b for a, b in results], list(results.values()), "-o", label=METHODS)
        panel.set(title=title, xlabel="snapshots", ylabel="mean L1 error")
        panel.legend()
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "surrogate.png", dpi=90)


if __name__ == "__main__":
    main()
