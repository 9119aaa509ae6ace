"""`upsample` on a mesh that moves and on particles, beside what it cannot avoid. Linux only."""

import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from memory import peak
from mesh_scale import blast, shuffled_grid
from tables import show

SIDE, PARTICLES, SNAPSHOTS = 300, 1_000_000, 12
# Reads every snapshot, and writes as many files as twofold upsampling does
COPY = """
import sys, pathlib, pyvista
for i, file in enumerate(sorted(pathlib.Path(sys.argv[1]).iterdir())):
    cloud = pyvista.read(file)
    for k in range(1 + bool(i)):
        cloud.save(f"{sys.argv[2]}/{i}_{k}.vtp")
"""


def write_mesh(folder: Path, count: int, swing: float) -> None:
    mesh, centres = shuffled_grid(SIDE, 2)
    rest = np.array(mesh.points)
    for i in range(count):
        mesh["p"] = blast(centres, i * SNAPSHOTS / count)
        mesh.points[:, 1] = rest[:, 1] + swing * rest[:, 0] ** 2 * np.sin(i / 2)
        mesh.save(folder / f"{i}.vtu")


def write_particles(folder: Path) -> None:
    import pyvista

    random = np.random.default_rng(0)
    start, phases = random.random((2, PARTICLES, 3), np.float32)
    for i in range(SNAPSHOTS // 2):
        ids = random.permutation(PARTICLES)
        cloud = pyvista.PolyData(start[ids] + 0.05 * np.sin(6 * phases[ids] + i / 2))
        cloud["id"], cloud["velocity"] = ids, np.cos(6 * phases[ids] + i / 2)
        cloud.save(folder / f"{i}.vtp")


def made(root: Path, name: str, *arguments: object) -> Path:
    """By another process, so that this one stays small."""
    (folder := root / name).mkdir()
    subprocess.run([sys.executable, __file__, folder, *map(str, arguments)], check=True)
    return folder


def upsample(folder: Path) -> tuple[float, float]:
    """Gigabytes and seconds."""
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        return peak("upsample", folder, "--factor", 2, "-o", f"{out}/slow.pvd"), time.perf_counter() - start


def copy(folder: Path) -> float:
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", COPY, folder, out], check=True)
        return time.perf_counter() - start


def main() -> None:
    with TemporaryDirectory() as name:
        root = Path(name)
        rest, moving = made(root, "rest", SNAPSHOTS, 0), made(root, "moving", SNAPSHOTS, 0.2)
        long, cloud = made(root, "long", 5 * SNAPSHOTS, 0.2), made(root, "cloud")
        few = [upsample(moving) for _ in range(2)][1][0]  # the first compiles
        rows = [
            [
                "Time on a moving mesh, over that at rest",
                median(upsample(moving)[1] / upsample(rest)[1] for _ in range(3)),
            ],
            ["Memory for five times the snapshots", upsample(long)[0] / few],
            [
                "Time on particles, over reading and writing",
                median(upsample(cloud)[1] / copy(cloud) for _ in range(3)),
            ],
        ]
    show("`upsample --factor 2`", ["figure", "ratio"], rows)


if __name__ == "__main__":
    match sys.argv[1:]:
        case [folder, count, swing]:
            write_mesh(Path(folder), int(count), float(swing))
        case [folder]:
            write_particles(Path(folder))
        case _:
            main()
