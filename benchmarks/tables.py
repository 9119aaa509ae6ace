"""Print results as Markdown tables."""

from collections.abc import Iterable, Sequence

import numpy as np


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [
            ""
            if cell is None
            else f"{cell:#.3g}".rstrip(".")
            if isinstance(cell, (float, np.floating))
            else str(cell)
            for cell in row
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def show_calibration(ratios: dict[str, Sequence[float]]) -> None:
    """Of estimates over errors, one for each sequence."""
    rows = [
        [name, len(values), *(int((np.abs(np.log(values)) <= np.log(k)).sum()) for k in (2, 3))]
        for name, values in ratios.items()
    ]
    show("The error estimate", ["fit", "sequences", "within a factor of 2", "of 3"], rows)
