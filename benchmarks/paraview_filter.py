"""A step of the ParaView filter in a fitted window, beside the same query in Python and a cross-fade."""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pyvista
from tables import show

import tsiwarp

TIMES = [0, 1, 2, 3, 4]
STEPS = np.linspace(1.02, 1.98, 41).tolist()
SIDE, CUBE = 317, 47  # either makes 100,000 cells


def blast(grid: Any, t: float) -> np.ndarray:
    radius = np.linalg.norm(grid.cell_centers().points - 0.1, axis=1)
    return (2 + np.tanh((0.3 + 0.06 * t - radius) / 0.015)).astype(np.float32)


def scenes() -> dict[str, tuple[str, Any]]:
    square = pyvista.ImageData(dimensions=(SIDE + 1, SIDE + 1, 1), spacing=(1 / SIDE,) * 3)
    cube = pyvista.ImageData(dimensions=(CUBE + 1,) * 3, spacing=(1 / CUBE,) * 3).cast_to_unstructured_grid()
    quads = square.cast_to_unstructured_grid()

    def bent(t: float) -> Any:
        mesh = quads.copy()
        mesh.points[:, 1] += 0.004 * t**2 * mesh.points[:, 0] ** 2
        return mesh

    return {
        "image": (".vti", lambda t: square.copy()),
        "quadrilaterals": (".vtu", lambda t: quads.copy()),
        "hexahedra": (".vtu", lambda t: cube.copy()),
        "moving quadrilaterals": (".vtu", bent),
    }


def measured(viewer: Any, folder: Path, suffix: str, make: Any) -> list[float]:
    """The three take turns, so that a busy machine slows them alike."""
    datasets = [make(t) for t in TIMES]
    for t, dataset in zip(TIMES, datasets, strict=True):
        dataset["p"] = blast(dataset, t)
        dataset.save(folder / f"s{t}{suffix}")

    def ask(*call: object) -> Any:
        print(json.dumps(call), file=viewer.stdin, flush=True)
        return json.loads(viewer.stdout.readline())

    model, rows = tsiwarp.fit(datasets, TIMES), []
    ask("open", [str(folder / f"s{t}{suffix}") for t in TIMES])
    for t in STEPS:
        start = perf_counter()
        model(t)
        rows.append([perf_counter() - start, *ask("step", t)])
    python, ours, fade = np.median(rows[1:], 0)
    ask("save", 1.5, str(folder / "values.npy"))
    errors = np.abs(np.load(folder / "values.npy") - blast(make(1.5), 1.5)).mean(1)
    return [1000 * ours, ours / python, ours / fade, errors[0] / errors[1]]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        plugin, script = Path(name, "tsiwarp_plugin.py"), Path(__file__).with_name("paraview_steps.py")
        subprocess.run(
            [sys.executable, "-m", "tsiwarp", "paraview", "-o", plugin], check=True, capture_output=True
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(["pvpython", script, plugin], **pipes) as viewer:
            show(
                "The median step on 100,000 cells",
                [
                    "data",
                    "ms",
                    "time over Python's",
                    "over the Temporal Interpolator's",
                    "error over the latter's",
                ],
                ([title, *measured(viewer, Path(name), *scene)] for title, scene in scenes().items()),
            )
