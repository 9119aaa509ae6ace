"""Waves that cross, from random sources. Each takes a seed and a shape, and returns `STATES` frames."""

import numpy as np
import solvers
from scipy import fft, ndimage
from solvers import STATES, march, texture

Shape = tuple[int, ...]


def _sources(random: np.random.Generator, shape: Shape, sharp: bool = False) -> np.ndarray:
    """Bumps, wavelets or, if `sharp`, columns with flat tops."""
    at, start = np.moveaxis(np.indices(shape), 0, -1), np.zeros(shape)
    signed, ringing, size = random.random() < 0.3, random.random() < 0.35, np.exp(random.uniform(0.8, 1.8))
    for _ in range(random.integers(2, 6) + 2 * (len(shape) == 1)):
        r = np.linalg.norm(at - random.uniform(0.05, 0.95, len(shape)) * shape, axis=-1)
        width, height = (
            size * random.uniform(0.8, 1.4),
            random.uniform(0.3, 1) * random.choice([1, 1 - 2 * signed]),
        )
        bump = np.exp(-np.square(r / width / (1 + 2 * ringing))) * np.cos(1.6 * r / width * ringing)
        start += height * (1 + np.tanh((4 * width - r) / 1.2) if sharp else bump)
    return start


def acoustics(seed: int, shape: Shape) -> np.ndarray:
    """In an even, lensed or layered medium; between walls, free surfaces, periodic sides or none."""
    random, dims = np.random.default_rng([2, seed]), len(shape)
    sides = random.choice(["reflect", "reflect", "constant", "wrap", "open"])
    margin = min(shape) // 4 * (sides == "open")
    whole = tuple(size + 2 * margin for size in shape)
    medium = texture(whole, min(shape) / random.uniform(6, 14), seed)
    speed = np.exp(random.choice([0, 0.1, 0.2]) * (np.tanh(6 * medium) if seed % 3 == 0 else medium))
    speed, stencil = 0.4 * speed / speed.max(), np.array([-1, 16, -30, 16, -1]) / 12
    start, mode = _sources(random, whole, seed % 5 == 4), "reflect" if margin else sides

    def step(s: np.ndarray) -> np.ndarray:
        curvature = sum(ndimage.correlate1d(s[0], stencil, axis, mode=mode) for axis in range(dims))
        return np.array([2 * s[0] - s[1] + speed**2 * curvature, s[0]])

    between = int(random.integers(3, 8 if dims < 3 else 5))
    frames = march(
        np.array([start, start], np.float32),
        step,
        between * int(random.integers(10, 50)),
        between,
        lambda s: s[0],
    )
    return frames[(slice(None), *(slice(margin, margin + size) for size in shape))]


def ripples(seed: int, shape: Shape) -> np.ndarray:
    """In a tank, exactly: with dispersion, or with two speeds as in a solid. Some drift in a current."""
    random = np.random.default_rng([3, seed])
    start = np.pad(_sources(random, shape), [(0, size) for size in shape], "symmetric")
    axes = [*map(fft.fftfreq, start.shape[:-1]), fft.rfftfreq(start.shape[-1])]
    k = 2 * np.pi * np.array(np.meshgrid(*axes, indexing="ij"))
    size, speed, depth = np.linalg.norm(k, axis=0), random.uniform(1.2, 2.6), random.uniform(2, 12)
    branches = [
        [np.sqrt(size * np.tanh(size * depth) / depth)],
        [size * np.sqrt(0.4 + size * depth / 4)],
        [size, size * random.uniform(0.5, 0.7)],
        [size],
    ][seed % 4]
    drift, spectrum = k[-1] * random.choice([0, 0, random.uniform(-0.5, 0.5)]), fft.rfftn(start)
    frames = [
        fft.irfftn(spectrum * sum(np.cos(rate * t) for rate in branches) * np.exp(1j * drift * t))[
            tuple(map(slice, shape))
        ]
        for t in speed * (np.arange(STATES) + random.uniform(8, 40))
    ]
    return np.array(frames, np.float32)


def shocks(seed: int, shape: Shape) -> np.ndarray:
    """Bores in a basin for odd seeds, and otherwise blast waves in a box."""
    random, dims = np.random.default_rng([4, seed]), len(shape)
    columns, q = (
        np.abs(_sources(random, shape, sharp=True)),
        np.zeros((dims + 2 - seed % 2, *shape), np.float32),
    )
    columns *= np.exp(random.uniform(-1, 1.2)) / columns.max()
    q[0] = 1 + columns
    if seed % 2:
        step = solvers.water_step(0.35, walls=True)
    else:
        q[-1], step = 2.5 * (1 + 3 * columns), solvers.gas_step(0.22, walls=seed % 8 > 0)
    between = int(random.integers(3, 6))
    return march(q, step, between * int(random.integers(10, 40)), between, lambda q: q[0])
