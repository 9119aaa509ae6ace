"""Times as ratios to a peer's, from alternating runs in one process."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import torch
from exact import front
from rivals import RIVALS, ours
from sequences import Case, cases
from tables import geometric_mean, show

import tsiwarp

ROOT = Path(__file__).resolve().parents[1]


def ratio(first: Callable[[], object], second: Callable[[], object], rounds: int = 3) -> float:
    """The median over `rounds`, after one to warm up."""
    ratios = []
    for _ in range(rounds + 1):
        start, _, middle, _, end = perf_counter(), first(), perf_counter(), second(), perf_counter()
        ratios.append((middle - start) / (end - middle))
    return float(np.median(ratios[1:]))


def against(chosen: list[Case], rival: str, **options: object) -> float:
    return geometric_mean(
        ratio(partial(ours, case, **options), partial(RIVALS[rival][0], case)) for case in chosen
    )


def query(bubble: Case) -> float:
    model = tsiwarp.fit(bubble.frames, bubble.times)
    window = torch.from_numpy(bubble.frames[:4, None]).float()
    grid = torch.nn.functional.affine_grid(0.99 * torch.eye(2, 3).expand(4, 2, 3), list(window.shape), False)
    bicubic = partial(torch.nn.functional.grid_sample, window, grid, "bicubic", align_corners=False)
    return ratio(partial(model, bubble.queries[1]), bicubic, rounds=30)


def moving(count: int, shape: tuple[int, int]) -> Callable[[], object]:
    frames = np.stack([front(shape, 100 + 4 * i) for i in range(count)]).astype(np.float32)
    return lambda: tsiwarp.fit(frames)(np.arange(count - 1) + 0.5)


def start_up(folder: str) -> float:
    run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
    demo = [sys.executable, ROOT / "scripts/reconstruct.py", ROOT / "data/shock_bubble", "--t", "3.7"]
    return ratio(partial(run, demo), partial(run, [sys.executable, "-c", "import torch"]), rounds=5)


def main() -> None:
    warnings.simplefilter("ignore", tsiwarp.TsiwarpWarning)
    every = list(cases())
    pictures, volumes = ([case for case in every if case.dims == dims] for dims in (2, 3))
    bubble = [case for case in every if case.name == "shock_bubble"]
    with TemporaryDirectory() as folder:
        rows = [
            ["Default, 640x160 shock bubble", "DIS finest", against(bubble, "DIS finest")],
            ["Default, all 2D sequences", "DIS finest", against(pictures, "DIS finest")],
            ["Fast, 640x160 shock bubble", "DIS", against(bubble, "DIS", preset="fast")],
            ["Fast, all 2D sequences", "DIS", against(pictures, "DIS", preset="fast")],
            ["Default, 3D", "TV-L1", against(volumes, "TV-L1")],
            ["A query on a fitted window", "bicubic `grid_sample` of its frames", query(bubble[0])],
            ["The demo command", "`import torch`", start_up(folder)],
            ["Ten times the pixels", "640x160", ratio(moving(5, (506, 2024)), moving(5, (160, 640)))],
            [
                "Ten times the intervals",
                "eight intervals",
                ratio(moving(81, (160, 640)), moving(9, (160, 640))),
            ],
        ]
    show("Time, fit and queries together", ["job", "beside", "ratio"], rows)


if __name__ == "__main__":
    main()
