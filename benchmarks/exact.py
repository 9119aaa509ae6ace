"""Exact solutions, for the benchmarks and the tests."""

import numpy as np
from scipy.optimize import brentq

GAMMA = 1.4


def cut_gaussian(x: np.ndarray, mu: float) -> np.ndarray:
    """The paper's first example, cut on the right only; the jump lies at `(0.4 + mu) / 2`."""
    z = x / (0.4 + mu) - 1
    return np.where(z < -0.5, 0.4 * np.exp(-7 * z**2), 0.0)


def burgers(x: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
    """The paper's Riemann problem for the 2D Burgers equation on the unit square."""
    strips = [x < 0.5 - 0.6 * t, x < 0.5 - t / 4, x < 0.5 + t / 2, x < 0.5 + 0.8 * t]
    shock = [
        0.5 + 0.15 * t,
        15 / 14 - 8 * x / 7 - 15 * t / 28,
        x / 6 + 5 / 12 - 5 * t / 24,
        x - 5 / (18 * t) * (x + t - 0.5) ** 2,
    ]
    below = np.select(strips[2:], [0.5, (2 * x - 1) / (2 * t)], 0.8)
    return np.where(y > np.select(strips, shock, 0.5 - t / 10), np.where(strips[0], -0.2, -1.0), below)


def two_boxes(x: np.ndarray, mu: float) -> np.ndarray:
    return (((mu <= x) & (x < mu + 1)) | ((mu + 4 <= x) & (x < mu + 5))).astype(float)


def sod(t: float, ratio: float = 10.0, cells: int = 400) -> np.ndarray:
    """Cell averages of the density in Sod's tube, with the left pressure `ratio` times the right."""
    right_density, right_pressure, left_pressure = 0.125, 0.1, 0.1 * ratio
    sound, k = np.sqrt(GAMMA * left_pressure), (GAMMA - 1) / (GAMMA + 1)

    def behind_shock(p: float) -> float:
        return (p - right_pressure) * np.sqrt((1 - k) / right_density / (p + k * right_pressure))

    def behind_fan(p: float) -> float:
        return 2 * sound / (GAMMA - 1) * (1 - (p / left_pressure) ** ((GAMMA - 1) / (2 * GAMMA)))

    pressure = brentq(lambda p: behind_shock(p) - behind_fan(p), right_pressure, left_pressure)
    speed = behind_fan(pressure)
    shocked = right_density * (pressure + k * right_pressure) / (right_pressure + k * pressure)
    ray = ((np.arange(16 * cells) + 0.5) / (16 * cells) - 0.5) / t
    flow = np.clip(2 / (GAMMA + 1) * (sound + ray), 0, speed)
    fan = (1 - (GAMMA - 1) / 2 * flow / sound) ** (2 / (GAMMA - 1))
    density = np.select(
        [ray < speed, ray < speed * shocked / (shocked - right_density)], [fan, shocked], right_density
    )
    return density.reshape(cells, 16).mean(1)


def colliding_shocks(t: float, cells: int = 400) -> np.ndarray:
    """Burgers shocks of speeds 1 and -0.5 that meet at t = 0.4, and go on as one of speed 0.5."""
    x = (np.arange(cells) + 0.5) / cells
    left, right = (0.1 + t, 0.7 - 0.5 * t) if t < 0.4 else (0.3 + 0.5 * t,) * 2
    return 0.5 - np.tanh((x - left) * cells) - 0.5 * np.tanh((x - right) * cells)


def front(shape: tuple[int, ...], position: float, width: float = 1.0) -> np.ndarray:
    """A step from 1 down to 0 along the last axis, bowed along the others."""
    *across, along = np.indices(shape)
    bow = sum(2 * np.cos(2 * np.pi * at / size) for at, size in zip(across, shape, strict=False) if size > 1)
    return 0.5 - 0.5 * np.tanh((along - position - bow) / width)


def blob(shape: tuple[int, ...], centre: tuple[float, ...], radius: float = 4.0) -> np.ndarray:
    squares = sum((at - middle) ** 2 for at, middle in zip(np.indices(shape), centre, strict=True))
    return np.exp(-squares / radius**2)
