"""Whole commands: their start beside the imports that they need, and a movie beside ffmpeg."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import av
from tables import show

DATA = Path(__file__).resolve().parents[1] / "data"
TSIWARP = sys.executable, "-m", "tsiwarp"
STARTS = {
    "The demo": (["reconstruct", DATA / "shock_bubble", "--t", 3.7], "torch"),
    "The mesh example": (
        ["upsample", DATA / "forward_step", "--factor", 4, "-o", "slow.pvd"],
        "torch, pyvista",
    ),
}
MOVIES = {
    "to MP4": ["-o", "slow.mp4"],
    "to MP4, fast": ["-o", "slow.mp4", "--preset", "fast"],
    "lossless": ["-o", "slow.mkv", "--lossless"],
}


def seconds(*command: object, cache: str = "") -> float:
    """In an empty folder."""
    variables = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    with TemporaryDirectory() as folder:
        start = perf_counter()
        subprocess.run(list(map(str, command)), cwd=folder, env=variables, check=True, capture_output=True)
        return perf_counter() - start


def starts() -> list[list[object]]:
    rows: list[list[object]] = []
    for name, (arguments, modules) in STARTS.items():
        with TemporaryDirectory() as cache:
            pairs = [
                (
                    seconds(*TSIWARP, *arguments, cache=cache),
                    seconds(sys.executable, "-c", f"import {modules}"),
                )
                for _ in range(6)
            ]
        (first, *later), imports = zip(*pairs, strict=True)
        rows.append([f"{name}, with an empty cache", f"`import {modules}`", first / median(imports)])
        rows.append([f"{name}, again", f"`import {modules}`", median(later) / median(imports)])
    return rows


def movie(path: Path) -> list[list[object]]:
    with av.open(path) as container:
        rate = 4 * container.streams.video[0].average_rate
    filters = f"pad=ceil(iw/2)*2:ceil(ih/2)*2,format=yuv420p,minterpolate=fps={rate}"
    theirs = seconds("ffmpeg", "-i", path, "-vf", filters, "slow.mp4")
    job = *TSIWARP, "upsample", path, "--factor", 4
    seconds(*TSIWARP, "reconstruct", path, "--t", 0.01)  # fills the cache
    return [
        [f"A movie, fourfold, {name}", "ffmpeg's `minterpolate`", seconds(*job, *more) / theirs]
        for name, more in MOVIES.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("animation", nargs="?", type=Path, help="a GIF or a movie to slow down")
    animation = parser.parse_args().animation
    show(
        "Whole commands",
        ["job", "beside", "ratio"],
        starts() + (movie(animation.resolve()) if animation else []),
    )
