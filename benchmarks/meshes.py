"""Accuracy on OpenFOAM's tutorials, beside the best of three blends without motion."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import foam
import numpy as np
import pyvista
from scipy.interpolate import CubicSpline, PchipInterpolator, make_interp_spline
from tables import geometric_mean, show, show_calibration

import tsiwarp

FOLDER = Path(__file__).parent / "out" / "foam"
# Of a run's twenty steps: those given, and those withheld
SPLITS = {
    "fourth": ([4, 8, 12, 16, 20], [6, 9, 14, 19]),
    "second": ([8, 10, 12, 14, 16, 18], [9, 11, 13, 15, 17]),
}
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


def snapshots(name: str) -> tuple[list[Any], np.ndarray]:
    """A tutorial's datasets, and their times."""
    reader, found = pyvista.OpenFOAMReader(foam.run(name, FOLDER) / "case.foam"), []
    with pyvista.vtk_verbosity("error"):  # some tutorials leave patches out of their first fields
        for time in reader.time_values:
            reader.set_active_time_value(time)
            found.append(reader.read()["internalMesh"].copy())
    return found, np.array(reader.time_values)


def values(datasets: list[Any], field: str, steps: Iterable[int]) -> np.ndarray:
    return np.stack([datasets[k].cell_data[field].reshape(datasets[k].n_cells, -1) for k in steps])


def cases(tutorials: dict[str, foam.Tutorial]) -> Iterator[Case]:
    for name, tutorial in tutorials.items():
        datasets, times = snapshots(name)
        for field in tutorial.fields.split():
            for split, (given, withheld) in SPLITS.items():
                frames, truth = values(datasets, field, given), values(datasets, field, withheld)
                yield Case(
                    f"{name} {field}", split, datasets[-1], frames, times[given], truth, times[withheld]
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
        cases(foam.RUNS if "--training" in sys.argv else foam.UNSEEN),
    )
