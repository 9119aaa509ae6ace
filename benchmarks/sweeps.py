"""Solutions of several parameters, for the surrogate benchmark and the tests. Each takes the unit box."""

from collections.abc import Callable

import numpy as np
from exact import sod
from scipy.special import erf
from scipy.stats import qmc

Solver = Callable[[np.ndarray], np.ndarray]
Y, X = np.indices((72, 96), dtype=float)


def shock_tube(p: np.ndarray) -> np.ndarray:
    """Time and pressure ratio."""
    return sod(0.08 + 0.12 * p[0], 4 + 12 * p[1], 600)


def oblique_shock(p: np.ndarray) -> np.ndarray:
    """A shock from a corner and its reflection: Mach number, the corner's place, and strength."""
    angle = np.arcsin(1 / (1.4 + 1.4 * p[0]))
    along, jump = X - 5 - 20 * p[1], (1 + p[2]) * (1 + p[0]) ** 2 / 3
    first = along * np.sin(angle) - Y * np.cos(angle)
    second = (along - 71 / np.tan(angle)) * np.sin(0.8 * angle) - (71 - Y) * np.cos(0.8 * angle)
    return 1 + jump * (1 + np.tanh(first)) / 2 + jump**1.3 * (1 + np.tanh(second)) / 4


def blast(p: np.ndarray) -> np.ndarray:
    """An oval blast wave: energy, time, its centre along two axes, its flattening, and the gas."""
    radius, flat = 30 * (0.4 + p[0]) ** 0.2 * (0.3 + 0.6 * p[1]) ** 0.4, 1 + 0.4 * p[4]
    r = np.hypot((Y - 30 - 12 * p[2]) * flat, X - 40 - 16 * p[3]) / radius
    return 1 + ((3 + 2 * p[5]) * np.minimum(r, 1.2) ** 2 - 0.8) * (1 - np.tanh((r - 1) * radius)) / 2


def heat(p: np.ndarray) -> np.ndarray:
    """Nothing moves, which suits POD: time, conductivity and the strength of a second source."""
    width = np.sqrt((20 + 100 * p[0]) * (1 + p[1]))
    patch = (erf((X - 20) / width) - erf((X - 45) / width)) * (erf((Y - 20) / width) - erf((Y - 50) / width))
    return patch / 4 + p[2] * np.exp(-((X - 70) ** 2 + (Y - 30) ** 2) / (60 + width**2))


SOLVERS: dict[str, tuple[Solver, int]] = {
    "shock tube": (shock_tube, 2),
    "oblique shock": (oblique_shock, 3),
    "blast": (blast, 6),
    "heat": (heat, 3),
}


def solve(solver: Solver, points: np.ndarray) -> np.ndarray:
    return np.stack([solver(point) for point in points]).astype(np.float32)


def hypercube(count: int, dims: int, seed: int = 0) -> np.ndarray:
    return qmc.LatinHypercube(dims, seed=seed).random(count)


def inside(points: np.ndarray, count: int, seed: int = 1) -> np.ndarray:
    """Queries all over the samples' hull."""
    random, dims = np.random.default_rng(seed), points.shape[1]
    corners = np.stack([random.choice(len(points), dims + 1, replace=False) for _ in range(count)])
    return np.einsum("qk,qkd->qd", random.dirichlet(np.full(dims + 1, 0.7), count), points[corners])
