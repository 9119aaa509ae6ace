"""Errors on withheld frames beside the rivals', the error estimate, and what `conserve` does."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import sequences
from rivals import RIVALS, rival_errors
from sequences import Case
from tables import geometric_mean, show, show_calibration

import tsiwarp


def measured(case: Case, **options: object) -> tuple[float, float]:
    """The error, and the estimate over it."""
    model = tsiwarp.fit(case.frames, case.times, channel_axis=case.channel_axis, **options)
    error = case.error(model(case.queries))
    return error, float(model.error(case.queries).mean()) / error


def second_interval(case: Case) -> Case:
    return replace(
        case, frames=case.frames[1:3], times=case.times[1:3], truth=case.truth[1:2], queries=case.queries[1:2]
    )


def cases() -> list[Case]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="of .npz cases, as clip.py writes them")
    parser.add_argument(
        "--choosing", action="store_true", help="the sequences that chose the fit's constants"
    )
    options = parser.parse_args()
    built_in = sequences.choosing if options.choosing else sequences.reporting
    if not (found := list(sequences.in_folder(options.folder) if options.folder else built_in())):
        parser.error(f"{options.folder} holds no .npz file.")
    return found


def main() -> None:
    warnings.simplefilter("ignore", tsiwarp.TsiwarpWarning)
    rows, estimates, conserved = [], [], []
    for case in cases():
        rivals, (default, fast) = (
            rival_errors(case),
            (measured(case, preset=name) for name in ("default", "fast")),
        )
        ratios = np.r_[default[0], fast[0], rivals] / np.nanmin(rivals)
        rows.append([case.name, *(None if np.isnan(value) else value for value in ratios), default[1]])
        estimates.append([default[1], fast[1], measured(second_interval(case))[1]])
        conserved.append(measured(case, conserve=True)[0] / default[0])
    means = [geometric_mean(filter(None, column)) for column in list(zip(*rows, strict=True))[1:]]
    worst = [max(filter(None, column)) for column in list(zip(*rows, strict=True))[1:-1]]
    rows += [["geometric mean", *means], ["worst", *worst, None]]
    header = ["sequence", "tsiwarp", "fast", *RIVALS, "estimate / error"]
    show("Mean absolute error, over that of the best rival", header, rows)
    show_calibration(dict(zip(["default", "fast", "two frames"], np.transpose(estimates), strict=True)))
    print(
        f"\nconserve changes the error by {geometric_mean(conserved):.3f}: from {min(conserved):.3f} to "
        f"{max(conserved):.3f}."
    )


if __name__ == "__main__":
    main()
