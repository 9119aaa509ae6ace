"""Run the PyClaw examples that the benchmarks use. Needs gfortran and `pip install clawpack`."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

OUT = Path(__file__).resolve().parent / "out"
SHARES = np.array([0.5, 0.25, 0.5, 0.7])  # where in each interval the withheld frame lies

# name: (example, its options, first time, time between frames)
RUNS: dict[str, tuple[str, dict[str, Any], float, float]] = {
    "dam_break": ("shallow_2d.radial_dam_break", {}, 0.5, 0.25),
    "kpp_spiral": ("kpp.kpp", {}, 0.6, 0.1),
    "acoustics": ("acoustics_2d_variable.acoustics_2d_interface", {}, 0.25, 0.07),
    "shock_sine_1d": ("euler_1d.shocksine", {}, 1.0, 0.15),
    "mhd_tube_1d": ("mhd_1d.shocktube", {}, 0.4, 0.15),
    "blast_rebound_1d": ("euler_1d.woodward_colella_blast", {}, 0.004, 0.004),
    "blast_collision_1d": ("euler_1d.woodward_colella_blast", {}, 0.0215, 0.002),
    "solitons_1d": ("stegoton_1d.stegoton", {}, 100.0, 6.0),
    "early_bubble": ("euler_2d.shock_bubble_interaction", {"mx": 400, "my": 100}, 0.14, 0.04),
}
# These choose no constant.
UNSEEN: dict[str, tuple[str, dict[str, Any], float, float]] = {
    "burgers_1d": ("burgers_1d.burgers_1d", {}, 0.1, 0.08),
    "annulus": ("advection_2d_annulus.advection_annulus", {}, 0.1, 0.05),
    "sound_pulse": ("acoustics_2d_homogeneous.acoustics_2d", {}, 0.05, 0.04),
    "sill_1d": ("shallow_1d.sill", {}, 0.2, 0.1),
}
SWEEP_TIMES = np.linspace(0.2, 0.4, 17)
SWEEP_PRESSURES = np.linspace(4.0, 6.0, 9)


def run(claw: Any, times: np.ndarray) -> np.ndarray:
    """The first conserved quantity at ascending `times`, as pictures."""
    claw.verbosity, claw.output_format, claw.keep_copy = 0, None, True
    claw.output_style, claw.out_times = 2, [0.0, *times]
    claw.run()
    return np.stack([frame.q[0].T for frame in claw.frames[1:]]).astype(np.float32)


def example(name: str) -> Any:
    return import_module(f"clawpack.pyclaw.examples.{name}")


def bubble_with_strength(pressure: float) -> np.ndarray:
    """The shock bubble with another pressure behind the incoming shock."""
    bubble = example("euler_2d.shock_bubble_interaction")
    claw = bubble.setup(mx=320, my=80)
    bubble.qinit(claw.solution.state, pinf=pressure)
    inflow = claw.solution.state.q[:, :1, :1].copy()

    def hold_inflow(state: Any, dim: Any, t: float, qbc: np.ndarray, auxbc: Any, ghosts: int) -> None:
        qbc[:, :ghosts] = inflow

    claw.solver.user_bc_lower = hold_inflow
    return run(claw, SWEEP_TIMES)


def main() -> None:
    OUT.mkdir(exist_ok=True)
    for name, (module, options, first, step) in (RUNS | UNSEEN).items():
        if (OUT / f"{name}.npz").exists():
            continue
        times = first + step * np.arange(5)
        queries = times[:-1] + step * SHARES
        frames = run(example(module).setup(**options), np.sort(np.r_[times, queries]))
        np.savez(OUT / name, frames=frames[::2], times=times, truth=frames[1::2], truth_times=queries)
        print(name, flush=True)
    if (OUT / "bubble_sweep.npz").exists():
        return
    frames = np.stack([bubble_with_strength(pressure) for pressure in SWEEP_PRESSURES], axis=1)
    np.savez(OUT / "bubble_sweep", frames=frames, times=SWEEP_TIMES, pressures=SWEEP_PRESSURES)


if __name__ == "__main__":
    main()
