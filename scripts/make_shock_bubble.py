#!/usr/bin/env python3
"""Regenerate `data/` with PyClaw's shock-bubble example. Needs gfortran and `pip install clawpack`."""

from pathlib import Path

import numpy as np
from clawpack.pyclaw.examples.euler_2d import shock_bubble_interaction
from PIL import Image

DATA = Path(__file__).resolve().parents[1] / "data"
INDICES = [3.0, 3.25, 3.5, 3.75, 4.0, 4.25, 4.5]  # ten times the solver's time
WITHHELD = 3.7
COUNTS_PER_DENSITY = 16000


def main() -> None:
    indices = sorted([*INDICES, WITHHELD])
    claw = shock_bubble_interaction.setup(mx=640, my=160, disable_output=True)
    claw.verbosity = 0
    claw.output_style = 2
    claw.out_times = [0.0, *(index / 10 for index in indices)]
    claw.run()
    (DATA / "shock_bubble").mkdir(parents=True, exist_ok=True)
    for index, frame in zip(indices, claw.frames[1:], strict=True):
        counts = np.rint(frame.q[0].T[::-1] * COUNTS_PER_DENSITY)
        if counts.max() > np.iinfo(np.uint16).max:
            raise SystemExit(f"The density at {index} does not fit 16 bits.")
        name = f"shock_bubble/density_t{index:.2f}.png"
        if index == WITHHELD:
            name = f"shock_bubble_truth/density_t{index:.2f}.png"
        (DATA / name).parent.mkdir(exist_ok=True)
        Image.fromarray(counts.astype(np.uint16)).save(DATA / name, optimize=True)


if __name__ == "__main__":
    main()
