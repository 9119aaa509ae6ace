"""Accuracy on OpenFOAM's tutorials, beside the best of three blends without motion."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import foam
import numpy as np
import pyvista
import sequences
import solvers
from scipy import ndimage
from scipy.interpolate import CubicSpline, PchipInterpolator, make_interp_spline
from scipy.spatial import Delaunay
from scipy.stats import qmc
from tables import geometric_mean, show

import tsiwarp

FOLDER = Path(__file__).parent / "out" / "foam"
# Of a run's twenty steps: those given, and those withheld
SPLITS = {
    "fourth": ([4, 8, 12, 16, 20], [6, 9, 14, 19]),
    "second": ([8, 10, 12, 14, 16, 18], [9, 11, 13, 15, 17]),
}
TRIANGULATED = ("bores", "explosions", "oblique_shocks", "waves", "sloshing")
BLENDS = [lambda t, values: make_interp_spline(t, values, 1), CubicSpline, PchipInterpolator]


class Case(NamedTuple):
    name: str
    split: str
    mesh: Any
    frames: np.ndarray  # (N, cells, C)
    times: np.ndarray
    truth: np.ndarray
    truth_times: np.ndarray

    def best_blend(self) -> float:
        made = (blend(self.times, self.frames)(self.truth_times) for blend in BLENDS)
        return min(float(np.abs(frames - self.truth).mean()) for frames in made)

    def ratio(self) -> float:
        model = tsiwarp.fit(self.frames, self.times, mesh=self.mesh, channel_axis=-1)
        return float(np.abs(model(self.truth_times) - self.truth).mean()) / self.best_blend()


def cases(tutorials: dict[str, foam.Tutorial]) -> Iterator[Case]:
    for name, tutorial in tutorials.items():
        (marker := foam.run(name, FOLDER) / "case.foam").touch()
        reader, snapshots = pyvista.OpenFOAMReader(marker), []
        for time in reader.time_values:
            reader.set_active_time_value(time)
            snapshots.append(reader.read()["internalMesh"].copy())
        mesh, times = snapshots[-1], np.array(reader.time_values)
        for field in tutorial.fields.split():
            for split, steps in SPLITS.items():
                given, truth = (
                    np.stack([snapshots[k].cell_data[field].reshape(mesh.n_cells, -1) for k in chosen])
                    for chosen in steps
                )
                yield Case(f"{name} {field}", split, mesh, given, times[steps[0]], truth, times[steps[1]])


def on_triangles(solver: str) -> Iterator[Case]:
    """Runs of the pixel solvers that choose constants, seen on coarse and uneven triangles."""
    for seed in range(2):
        states = sequences.kept(f"{solver}_{seed}", partial(getattr(solvers, solver), seed))
        points = qmc.Halton(2, seed=seed).random(900 * (1 + 2 * seed)) * (np.array(states.shape[1:]) - 1)
        mesh = pyvista.PolyData.from_regular_faces(
            np.pad(points, ((0, 0), (0, 1))), Delaunay(points).simplices
        )
        centres = mesh.cell_centers().points[:, :2].T
        values = np.stack(
            [
                ndimage.map_coordinates(ndimage.gaussian_filter(state, 0.8), centres, order=1)
                for state in states
            ]
        )
        for split, (given, withheld) in sequences.SPLITS.items():
            frames, truth = values[given, :, None], values[withheld, :, None]
            yield Case(
                f"{solver} {seed}",
                split,
                mesh,
                frames,
                np.array(given, float),
                truth,
                np.array(withheld, float),
            )


def report(title: str, scored: Iterable[Case]) -> None:
    rows: dict[str, list[float]] = {}
    for case in scored:
        rows.setdefault(case.name, []).append(case.ratio())
    rows["geometric mean"] = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    show(
        title, ["case", *(f"every {split}" for split in SPLITS)], [[name, *row] for name, row in rows.items()]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report("Runs that chose the constants", cases(foam.RUNS))
    report("Runs that chose nothing", cases(foam.UNSEEN))
