"""Time and peak memory on large meshes, beside as many pixels.

Linux only; each size runs in a process of its own.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from memory import peak
from tables import show

SIZES = {"2D": (316, 1000), "3D": (46, 100)}  # cells along a side


def blast(points: np.ndarray, t: float) -> np.ndarray:
    return np.tanh(60 * (np.linalg.norm(points - 0.1, axis=-1) - 0.3 - 0.05 * t)).astype(np.float32)


def shuffled_grid(side: int, dims: int) -> tuple[object, np.ndarray]:
    """Quadrilaterals or hexahedra that are bent a little and come in random order, and their centres."""
    import pyvista

    grid = pyvista.ImageData(
        dimensions=([side + 1] * dims + [1])[:3], spacing=[1 / side] * 3
    ).cast_to_structured_grid()
    grid.points[:, :dims] += 0.02 * np.sin(6 * np.roll(grid.points[:, :dims], 1, 1))
    grid = grid.cast_to_unstructured_grid()
    cells = np.random.default_rng(0).permutation(grid.cell_connectivity.reshape(grid.n_cells, -1))
    mesh = pyvista.UnstructuredGrid({grid.celltypes[0]: cells}, grid.points)
    return mesh, mesh.cell_centers().points[:, :dims]


def measure(side: int, dims: int) -> dict[str, float]:
    import tsiwarp

    def window(frames: np.ndarray, **options: object) -> float:
        model, start = tsiwarp.fit(frames, **options), time.perf_counter()
        model(1.5)
        return time.perf_counter() - start

    warnings.simplefilter("ignore")
    small, centres = shuffled_grid(12, dims)
    window(np.stack([blast(centres, t) for t in range(5)]), mesh=small)  # compiles
    mesh, centres = shuffled_grid(side, dims)
    values = np.stack([blast(centres, t) for t in range(5)])
    first = window(values, mesh=mesh)
    pixels = np.stack([blast(np.moveaxis(np.indices([side] * dims), 0, -1) / side, t) for t in range(5)])
    ours, theirs = np.median([(window(values, mesh=mesh), window(pixels)) for _ in range(4)][1:], 0)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"cells": side**dims, "set-up": first - ours, "window": ours, "pixels": theirs, "GB": gigabytes}


def memory_over_snapshots() -> list[float]:
    mesh, centres = shuffled_grid(200, 2)
    peaks = []
    for count in (12, 120):
        with TemporaryDirectory() as name:
            (folder := Path(name, "run")).mkdir()
            for i in range(count):
                mesh["p"] = blast(centres, i / 12)
                mesh.save(folder / f"{i}.vtu")
            peaks.append(peak("upsample", folder, "--factor", 2, "-o", Path(name, "slow.pvd")))
    return peaks


def main() -> None:
    rows = []
    for name, sides in SIZES.items():
        commands = [[sys.executable, __file__, str(side), name[0]] for side in sides]
        few, many = (json.loads(subprocess.check_output(command)) for command in commands)
        growth = many["window"] / few["window"] * 10 * few["cells"] / many["cells"]
        rows.append(
            [name, many["window"] / many["pixels"], growth, many["set-up"] / many["window"], many["GB"]]
        )
    show(
        "A million cells",
        ["mesh", "window over pixels", "over a tenth the cells", "set-up over window", "GB"],
        rows,
    )
    few, many = memory_over_snapshots()
    show("Peak memory of `upsample` on 40,000 cells", ["snapshots", "GB"], [["12", few], ["120", many]])


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:])))) if sys.argv[1:] else main()
