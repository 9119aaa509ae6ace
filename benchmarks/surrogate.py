"""Surrogates of sweeps, beside EZyRB's POD with RBF and a Gaussian process. Plots `out/surrogate.png`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from exact import sod
from ezyrb import GPR, POD, RBF, Database, ReducedOrderModel
from simulate import OUT
from sklearn.gaussian_process import kernels
from speed import ratio
from sweeps import SOLVERS, blast, hypercube, inside, solve
from tables import show

import tsiwarp
from tsiwarp.warping import warp

Sweep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # samples, their frames, queries, truth
Surrogate = Callable[[np.ndarray], np.ndarray]


def pod(frames: np.ndarray, points: np.ndarray, process: bool) -> Surrogate:
    """Of full rank, on parameters in the unit box. The process learns a length for each parameter."""
    low, span = points.min(0), np.ptp(points, axis=0)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(len(low)), (0.3, 30), nu=2.5)
    approximation = GPR(kernel, optimization_restart=0, normalizer=False) if process else RBF()
    database = Database((points - low) / span, frames.reshape(len(points), -1))
    model = ReducedOrderModel(database, POD("svd", rank=-1), approximation).fit()

    def predict(queries: np.ndarray) -> np.ndarray:
        made: Any = model.predict((queries - low) / span)
        return np.reshape(getattr(made, "snapshots_matrix", made), (len(queries), *frames.shape[1:]))

    return predict


METHODS = {
    "tsiwarp": tsiwarp.fit,
    "POD + RBF": partial(pod, process=False),
    "POD + GP": partial(pod, process=True),
}


def scattered(name: str) -> Iterator[Sweep]:
    solver, dims = SOLVERS[name]
    for count in (20, 50, 100):
        points = hypercube(count, dims)
        queries = inside(points, 20)
        yield points, solve(solver, points), queries, solve(solver, queries)


def sod_grids() -> Iterator[Sweep]:
    queries = np.random.default_rng(0).uniform([0.1, 5], [0.2, 15], (30, 2))
    for count in (3, 5, 7):
        points = np.array(list(product(np.linspace(0.1, 0.2, count), np.linspace(5, 15, count))))
        frames, truth = (np.array([sod(*point, 1000) for point in some]) for some in (points, queries))
        yield points, frames, queries, truth


def bubble(grids: bool) -> Iterator[Sweep]:
    """Queries have odd places on both axes, and samples even ones. Scattered ones include the corners."""
    run = dict(np.load(OUT / "bubble_sweep.npz"))

    def at(places: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.transpose(places)
        return np.c_[run["times"][rows], run["pressures"][columns]], run["frames"][rows, columns]

    corners = list(product((0, 16), (0, 8)))
    others = np.random.default_rng(0).permutation(
        sorted({*product(range(0, 17, 2), range(0, 9, 2))} - {*corners})
    )
    for steps in [(8, 4), (4, 2), (2, 2)] if grids else [5, 11, 21]:
        places = (
            list(product(range(0, 17, steps[0]), range(0, 9, steps[1])))
            if grids
            else [*corners, *others[:steps]]
        )
        yield *at(places), *at(list(product(range(1, 17, 4), range(1, 9, 2))))


def accuracy() -> None:
    problems = {f"{name}, {dims} scattered": scattered(name) for name, (_, dims) in SOLVERS.items()}
    problems["shock tube, grid of 2"] = sod_grids()
    if (OUT / "bubble_sweep.npz").exists():
        problems |= {"shock bubble, 2 scattered": bubble(False), "shock bubble, grid of 2": bubble(True)}
    figure, panels = plt.subplots(2, 4, figsize=(12, 5.5), layout="constrained")
    rows = []
    for panel, (title, sweeps) in zip(panels.flat, problems.items(), strict=False):
        errors = {
            len(points): [np.abs(fit(frames, points)(queries) - truth).mean() for fit in METHODS.values()]
            for points, frames, queries, truth in sweeps
        }
        rows.append([title, ", ".join(map(str, errors)), *(row[0] / min(row[1:]) for row in errors.values())])
        panel.loglog(list(errors), list(errors.values()), "-o", label=list(METHODS))
        panel.set(title=title, xlabel="samples", ylabel="mean L1 error")
        panel.set_xticks(list(errors), list(map(str, errors)))
        panel.set_xticks([], minor=True)
    for panel in panels.flat[len(problems) :]:
        panel.axis("off")
    panels.flat[-1].legend(*panels.flat[0].get_legend_handles_labels(), loc="center")
    show("Mean L1 error, over that of the better POD", ["sweep", "samples", "fewest", "middle", "most"], rows)
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "surrogate.png", dpi=80)


def seconds(job: Callable[[], object]) -> float:
    start = perf_counter()
    job()
    return perf_counter() - start


def over_warps(model: tsiwarp.Model, queries: np.ndarray, frame: np.ndarray) -> float:
    """Beside a cubic `warp` for each snapshot in `displacement`."""
    fields = [torch.from_numpy(field)[None] for query in queries for _, _, field in model.displacement(query)]
    image = torch.from_numpy(frame)[None, None]
    return ratio(
        lambda: [model(query) for query in queries], lambda: [warp(image, d, mode="cubic") for d in fields]
    )


def cost(folder: Path) -> None:
    rows, first = [], None
    for count in (20, 20, 50, 100, 200):  # the first warms up
        frames, path = solve(blast, points := hypercube(count, 6)), folder / f"{count}.safetensors"
        queries, fitting = inside(points, 10), seconds(partial(tsiwarp.fit(frames, points).save, path))
        (model := tsiwarp.load(path))(queries)
        times = np.array([fitting, seconds(partial(model, queries))])
        first = times if count == 20 else first
        peer = seconds(partial(pod, frames, points, True))
        size = path.stat().st_size / frames.nbytes
        rows.append([count, *(times / first), fitting / peer, over_warps(model, queries, frames[0]), size])
    header = [
        "fit, over 20 samples'",
        "query, over 20 samples'",
        "fit, over POD + GP's",
        "query, over its warps",
    ]
    show("Cost of the blast in six parameters", ["samples", *header, "file, over the frames"], rows[1:])
    points = np.array(list(product(np.linspace(0, 1, 5), repeat=2)))
    frames = solve(blast, np.c_[points, np.full((25, 4), 0.5)])
    on_grid = over_warps(tsiwarp.fit(frames, points), inside(points, 10), frames[0])
    print(f"\nA query on a 5 x 5 grid takes {on_grid:.2f} times the warps along its last parameter.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    accuracy()
    with TemporaryDirectory() as scratch:
        cost(Path(scratch))
