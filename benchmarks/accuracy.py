"""Errors on withheld frames, beside the rivals', and how well `model.error` predicts them."""

import warnings

import numpy as np
from rivals import RIVALS, ours
from sequences import Case, cases
from tables import geometric_mean, show

import tsiwarp


def error(case: Case, made: np.ndarray) -> float:
    return float(np.abs((made.clip(0, 255) if case.frames.dtype == np.uint8 else made) - case.truth).mean())


def measure(case: Case) -> list[object]:
    rivals = [error(case, run(case)) if case.dims in dims else None for run, dims in RIVALS.values()]
    best = min(value for value in rivals if value is not None)
    model = tsiwarp.fit(case.frames, case.times, channel_axis=case.channel_axis)
    default = error(case, model(case.queries))
    errors = [
        default,
        error(case, ours(case, preset="fast")),
        error(case, ours(case, method="paper")),
        *rivals,
    ]
    return [
        case.name,
        *(value and value / best for value in errors),
        float(model.error(case.queries).mean()) / default,
    ]


def main() -> None:
    warnings.simplefilter("ignore", tsiwarp.TsiwarpWarning)
    rows = [measure(case) for case in cases()]
    means = [
        geometric_mean(value for value in column if value) for column in list(zip(*rows, strict=True))[1:]
    ]
    header = ["sequence", "tsiwarp", "fast", "paper", *RIVALS, "estimate / error"]
    show("Mean absolute error, over that of the best rival", header, [*rows, ["geometric mean", *means]])
    misses = np.abs(np.log([row[-1] for row in rows]))
    print(
        f"\nThe estimate is within a factor of 2 on {(misses <= np.log(2)).sum()} of {len(rows)}, "
        f"and of 3 on {(misses <= np.log(3)).sum()}."
    )


if __name__ == "__main__":
    main()
