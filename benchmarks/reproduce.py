"""Repeat the paper's three experiments, beside its own figures, and plot them into `out/paper.png`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from exact import burgers, cut_gaussian
from simulate import OUT
from tables import show

import tsiwarp
from tsiwarp.paper import Interpolant, Picture, Polynomial, Shift, train

DATA = Path(__file__).resolve().parents[1] / "data"
GRIDS = (0.1, 0.01, 0.001, 0.0001)
# n: the paper's errors on each of GRIDS, with exact snapshots, and without a transform
GAUSSIAN = {
    2: (9.395e-4, 3.826e-4, 3.812e-4, 3.811e-4, 3.615e-4, 1.023e-2),
    3: (3.603e-3, 3.193e-4, 4.181e-5, 4.174e-5, 3.302e-5, 7.468e-3),
    5: (5.924e-3, 5.134e-4, 2.959e-5, 2.308e-6, 1.493e-7, 2.200e-3),
    9: (3.430e-3, 3.736e-4, 3.766e-5, 2.995e-6, 1.066e-11, 2.512e-3),
}
BURGERS = {"plain blend": 0.0355, "transformed": 0.0074, "snapshots themselves": 0.0051}
Function = Callable[[torch.Tensor], torch.Tensor]


def _gaussian_snapshot(mu: float, grid: float | None) -> Function:
    if grid is None:
        return lambda points: torch.from_numpy(cut_gaussian(points[:, 0].numpy(), mu))
    nodes = np.linspace(-1, 2, round(3 / grid) + 1)
    return lambda points: torch.from_numpy(np.interp(points[:, 0].numpy(), nodes, cut_gaussian(nodes, mu)))


@torch.no_grad()
def gaussian_error(count: int, grid: float | None = None, shifted: bool = True) -> float:
    """The L1 error at mu = 1 from `count` even snapshots on [0.5, 1.2]."""
    snapshots = {mu: _gaussian_snapshot(mu, grid) for mu in np.linspace(0.5, 1.2, count).tolist()}
    model = Interpolant(snapshots, lambda nu, eta: Shift([(eta - nu) / 2 * shifted]))
    x = (np.arange(400_000) + 0.5) / 400_000
    return float(np.abs(model(1.0, torch.from_numpy(x)[:, None]).numpy() - cut_gaussian(x, 1.0)).mean())


def burgers_results(midpoints: int = 1500) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """L1 errors and pictures at t = 0.45, from snapshots at 0.3 and 0.5 and a training frame at 0.4."""
    nodes = np.meshgrid(*[np.linspace(0, 1, 100)] * 2, indexing="ij")
    frames = {t: Picture(torch.from_numpy(burgers(*nodes, t))[None]) for t in (0.3, 0.4, 0.5)}
    model = Interpolant({t: frames[t] for t in (0.3, 0.5)}, lambda nu, eta: Polynomial(2, [[3, 2], [2, 2]]))
    x, y = np.meshgrid(*[(np.arange(midpoints) + 0.5) / midpoints] * 2, indexing="ij")
    points, truth = torch.from_numpy(np.stack([x, y], -1)), burgers(x, y, 0.45)
    with torch.no_grad():
        pictures = {"plain blend": model(0.45, points)[..., 0].numpy()}
    train(model, {0.4: frames[0.4]}, steps=150)
    with torch.no_grad():
        pictures["transformed"] = model(0.45, points)[..., 0].numpy()
    errors = {name: float(np.abs(picture - truth).mean()) for name, picture in pictures.items()}
    own = [np.abs(frames[t](points)[..., 0].numpy() - burgers(x, y, t)).mean() for t in (0.3, 0.5)]
    return errors | {"snapshots themselves": float(max(own))}, pictures | {"exact": truth}


def bubble_results() -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """L1 errors, in counts, and pictures at 3.7, from snapshots at 3.5 and 4 and a training frame at 3.75."""
    frames, truth = tsiwarp.read(DATA / "shock_bubble"), tsiwarp.read(DATA / "shock_bubble_truth")[0]
    model = tsiwarp.fit(frames, method="paper", snapshots=[3.5, 4.0], degree=3)
    pictures = {"plain blend": 0.6 * model(3.5) + 0.4 * model(4.0), "transformed": model(3.7)}
    return {name: float(np.abs(picture - truth).mean()) for name, picture in pictures.items()}, pictures | {
        "solver": truth
    }


def main() -> None:
    import matplotlib.pyplot as plt

    ours = {
        n: [*(gaussian_error(n, grid) for grid in (*GRIDS, None)), gaussian_error(n, shifted=False)]
        for n in GAUSSIAN
    }
    columns = [*(f"h = {grid}" for grid in GRIDS), "exact", "exact, no transform"]
    rows = [[n, *(f"{a:.2e} ({b:.2e})" for a, b in zip(ours[n], GAUSSIAN[n], strict=True))] for n in GAUSSIAN]
    show("Cut-off Gaussian: L1 error (the paper's in brackets)", ["n", *columns], rows)
    errors, waves = burgers_results()
    rows = [[name, errors[name], paper] for name, paper in BURGERS.items()]
    gains = [table["plain blend"] / table["transformed"] for table in (errors, BURGERS)]
    show("2D Burgers: L1 error", ["", "tsiwarp", "paper"], [*rows, ["gain", *gains]])
    errors, bubbles = bubble_results()
    show(
        "Shock bubble: L1 error in counts",
        [*errors, "gain"],
        [[*errors.values(), errors["plain blend"] / errors["transformed"]]],
    )

    figure, axes = plt.subplot_mosaic(
        "aaa;bcd;efg", figsize=(13, 10), height_ratios=[3, 3, 1], layout="constrained"
    )
    for i, column in enumerate(columns):
        axes["a"].loglog(list(ours), [row[i] for row in ours.values()], f"C{i}-o", label=column)
        axes["a"].loglog(list(ours), [row[i] for row in GAUSSIAN.values()], f"C{i}:x")
    axes["a"].set(xlabel="snapshots", ylabel="L1 error", title="Cut-off Gaussian (dotted: the paper)")
    axes["a"].legend()
    panels = [(name, picture.T[::-1]) for name, picture in waves.items()] + list(bubbles.items())
    for key, (name, picture) in zip("bcdefg", panels, strict=True):
        axes[key].imshow(picture)
        axes[key].set(title=name, xticks=[], yticks=[])
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "paper.png", dpi=90)


if __name__ == "__main__":
    main()
