"""Accuracy on OpenFOAM's tutorials, beside the best of three blends without motion."""

import sys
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
from tables import geometric_mean, show, show_calibration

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

    def measured(self, **options: object) -> tuple[float, float]:
        """The error over the best blend's, and the estimate over the error."""
        model = tsiwarp.fit(self.frames, self.times, mesh=self.mesh, channel_axis=-1, **options)
        error = float(np.abs(model(self.truth_times) - self.truth).mean())
        return error / self.best_blend(), float(model.error(self.truth_times).mean()) / error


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
    estimates, conserved = [], []
    for case in scored:
        ratio, estimate = case.measured()
        rows.setdefault(case.name, []).append(ratio)
        estimates.append(estimate)
        conserved.append(case.measured(conserve=True)[0] / ratio)
    rows["geometric mean"] = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    show(
        title, ["case", *(f"every {split}" for split in SPLITS)], [[name, *row] for name, row in rows.items()]
    )
    show_calibration({"meshes": estimates})
    print(
        f"\nconserve changes the error by {geometric_mean(conserved):.3f}: from {min(conserved):.3f} to "
        f"{max(conserved):.3f}."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report(
        "Mean absolute error, over the best blend's",
        cases(foam.RUNS if "--choosing" in sys.argv else foam.UNSEEN),
    )
