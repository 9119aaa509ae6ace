"""Small solvers with random initial states. Each takes a seed, and returns `STATES` evenly spaced frames."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

STATES = 33
Step = Callable[[np.ndarray], np.ndarray]


def texture(shape: tuple[int, ...], size: float, seed: int) -> np.ndarray:
    """Smooth noise of unit variance, with features about `size` pixels wide."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size, mode="wrap")
    return field / field.std()


def march(state: np.ndarray, step: Step, first: int, between: int, shown: Step = np.copy) -> np.ndarray:
    frames = []
    for count in [first] + [between] * (STATES - 1):
        for _ in range(count):
            state = step(state)
        frames.append(shown(state))
    return np.array(frames, np.float32)


def _conservation_law(flux: Callable[..., tuple[np.ndarray, ...]], dt: float, walls: bool) -> Step:
    """MUSCL-Hancock with HLL, axis by axis. Momenta follow the mass; `flux` also gives speed and sound."""

    def sweep(q: np.ndarray, axis: int) -> np.ndarray:
        q = np.moveaxis(q, axis, 1)
        padded = np.pad(q, [(0, 0), (2, 2)] + [(0, 0)] * (q.ndim - 2), "symmetric" if walls else "edge")
        padded[axis, [0, 1, -2, -1]] *= -1 if walls else 1
        steps = np.diff(padded, axis=1)
        a, b = steps[:, :-1], steps[:, 1:]
        half = np.maximum(a * b, 0) / np.where(a + b == 0, 1, a + b)
        low, high = padded[:, 1:-1] - half, padded[:, 1:-1] + half
        ahead = dt / 2 * (flux(low, axis)[0] - flux(high, axis)[0])
        left, right = (high + ahead)[:, :-1], (low + ahead)[:, 1:]
        (f, u, c), (g, v, d) = flux(left, axis), flux(right, axis)
        slow, fast = np.minimum(u - c, v - d).clip(max=0), np.maximum(u + c, v + d).clip(min=0)
        through = (fast * f - slow * g + slow * fast * (right - left)) / (fast - slow)
        return np.moveaxis(q - dt * np.diff(through, axis=1), 1, axis)

    def step(q: np.ndarray) -> np.ndarray:
        for axis in range(1, q.ndim):
            q = sweep(q, axis)
        return q

    return step


def _gas(q: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    speed, pressure = q[axis] / q[0], (0.4 * (q[-1] - np.square(q[1:-1]).sum(0) / q[0] / 2)).clip(1e-4)
    flux = q * speed
    flux[axis] += pressure
    flux[-1] += pressure * speed
    return flux, speed, np.sqrt(1.4 * pressure / q[0])


def gas_step(dt: float, walls: bool = False) -> Step:
    """Of Euler's equations."""
    return _conservation_law(_gas, dt, walls)


def _water(q: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    flux = q * (speed := q[axis] / q[0])
    flux[axis] += q[0] ** 2 / 2
    return flux, speed, np.sqrt(q[0])


def water_step(dt: float, walls: bool = False) -> Step:
    """Of the shallow-water equations."""
    return _conservation_law(_water, dt, walls)


def _balls(shape: tuple[int, ...], random: np.random.Generator, count: int) -> list[np.ndarray]:
    at, side = np.moveaxis(np.indices(shape), 0, -1), min(shape)
    return [
        (
            random.uniform(0.08, 0.2) * side
            - np.linalg.norm(at - random.uniform(0.15, 0.85, len(shape)) * shape, axis=-1)
            + 0.5
        ).clip(0, 1)
        for _ in range(count)
    ]


def explosions(seed: int, shape: tuple[int, ...] = (128, 160)) -> np.ndarray:
    """The density of a gas, where blast waves meet light and heavy bubbles."""
    random = np.random.default_rng(seed)
    balls, q = _balls(shape, random, 4), np.zeros((len(shape) + 2, *shape), np.float32)
    q[0] = np.prod([1 + ball * random.choice([-0.7, 2]) for ball in balls[2:]], 0) * (1 + 2 * balls[0])
    q[-1] = 2.5 * (1 + 9 * balls[0] + random.uniform(0, 3) * balls[1])
    between = max(min(shape) // 36, 1)
    return march(q, _conservation_law(_gas, 0.11, seed % 2 == 0), 10 * between, between, lambda q: q[0])


def shock_tubes(seed: int) -> np.ndarray:
    return explosions(seed, (400,))


def blast_volume(seed: int) -> np.ndarray:
    return explosions(seed, (40, 40, 48))


def oblique_shocks(seed: int) -> np.ndarray:
    """The density after four sectors of moving gas meet."""
    random, (y, x) = np.random.default_rng(seed), np.indices((144, 144)) - 71.5
    sector = (np.arctan2(y, x) / np.pi * 2 + random.uniform(0, 4)).astype(int) % 4
    density, pressure = random.uniform(0.4, 1.5, (2, 4))[:, sector]
    speed = (
        -0.5 * np.array([np.sin(turn := np.arange(4) * np.pi / 2), np.cos(turn)])
        + random.normal(0, 0.3, (2, 4))
    )[:, sector]
    q = np.array(
        [density, *(density * speed), 2.5 * pressure + density * np.square(speed).sum(0) / 2], np.float32
    )
    return march(q, gas_step(0.22), 50, 4, lambda q: q[0])


def bores(seed: int) -> np.ndarray:
    """The free surface of shallow water, after columns of it collapse."""
    q = np.zeros((3, 128, 128), np.float32)
    q[0] = 1 + sum(_balls((128, 128), np.random.default_rng(seed), 2))
    return march(q, water_step(0.3, seed % 2 == 1), 12, 3, lambda q: q[0])


def waves(seed: int) -> np.ndarray:
    """Long waves on a free surface, over an uneven bed."""
    speed = 0.16 * np.exp(0.35 * texture((128, 128), 12, seed))
    start = ndimage.gaussian_filter(sum(_balls((128, 128), np.random.default_rng(seed), 1 + seed % 3)), 2)

    def step(s: np.ndarray) -> np.ndarray:
        return np.array([2 * s[0] - s[1] + speed**2 * ndimage.laplace(s[0]), s[0]])

    return march(np.array([start, start]), step, 80, 5, lambda s: s[0])


def _spectral(
    start: np.ndarray, linear: Step, rest: Callable[..., np.ndarray], dt: float, first: int, between: int
) -> np.ndarray:
    """`u' = linear(k^2) u + rest(u, k)` in Fourier space, by exponential Runge-Kutta steps."""
    frequencies = [*map(fft.fftfreq, start.shape[:-1]), fft.rfftfreq(start.shape[-1])]
    k = 2 * np.pi * np.array(np.meshgrid(*frequencies, indexing="ij"))
    z = linear(np.square(k).sum(0)) * dt
    z = np.where(np.abs(z) < 1e-5, 1e-5, z)
    grow, once, twice = np.exp(z), dt * np.expm1(z) / z, dt * (np.expm1(z) - z) / z**2

    def step(u: np.ndarray) -> np.ndarray:
        guess = grow * u + once * (now := rest(u, k))
        return guess + twice * (rest(guess, k) - now)

    return march(fft.rfftn(start), step, first, between, fft.irfftn)


def _cubed(u: np.ndarray) -> np.ndarray:
    values = fft.irfftn(u)
    return fft.rfftn(values * values * values)


def _seedbed(seed: int) -> np.ndarray:
    """Noise for even seeds. For odd ones a few nuclei, from which the pattern spreads."""
    if seed % 2 == 0:
        return 0.03 * texture((112, 112), 1, seed)
    return 0.5 * sum(_balls((112, 112), np.random.default_rng(seed), 2)) + 1e-4 * texture((112, 112), 1, seed)


def demixing(seed: int) -> np.ndarray:
    """Cahn-Hilliard."""
    width = 0.8 + 0.5 * (seed % 3)
    return _spectral(
        _seedbed(seed) + 0.1 * (seed % 4), lambda q: -q - width * q * q,
        lambda u, k: np.square(k).sum(0) * (2 * u - _cubed(u)), 0.25 * width, 50, 5 + 2 * (seed % 3),
    )  # fmt: skip


def stripes(seed: int) -> np.ndarray:
    """Swift-Hohenberg: a pattern that grows in place."""
    period = 0.25 + 0.15 * (seed % 3)
    return _spectral(
        _seedbed(seed), lambda q: 0.3 - (1 - q / period) ** 2, lambda u, k: -_cubed(u), 0.2, 25, 4
    )


def grains(seed: int) -> np.ndarray:
    """Allen-Cahn: sharp domains that shrink by their curvature."""
    return _spectral(
        0.3 * texture((128, 128), 2, seed), lambda q: 1 - 0.8 * q, lambda u, k: -_cubed(u), 0.3, 25, 6
    )


def flame(seed: int) -> np.ndarray:
    """Kuramoto-Sivashinsky, on a line."""
    return _spectral(
        texture((512,), 4, seed), lambda q: 12 * q - 144 * q * q,
        lambda u, k: -1.7j * k[0] * fft.rfftn(fft.irfftn(u) ** 2), 0.1, 500, 6,
    )  # fmt: skip


def turbulence(seed: int) -> np.ndarray:
    """The vorticity of a flow in the plane."""

    def advection(w: np.ndarray, k: np.ndarray) -> np.ndarray:
        squares = np.square(k).sum(0)
        stream, slope = (fft.irfft2(1j * k * field) for field in (w / squares.clip(1e-9), w))
        return fft.rfft2(stream[0] * slope[1] - stream[1] * slope[0]) * (squares < 4.4)

    return _spectral(
        texture((128, 128), 4 + seed % 3, seed) / 8,
        lambda q: -0.02 * q * q,
        advection,
        0.25 if seed < 2 else 0.125,
        160 * (1 + (seed > 1)),
        5 * (1 + (seed > 1)),
    )


def diffusion(seed: int) -> np.ndarray:
    """From a sharp start."""
    start = sum(_balls((96, 96), np.random.default_rng(seed), 5)).round()
    return _spectral(start, lambda q: -q, lambda u, k: 0 * u, 0.15 * (1 + seed % 3) ** 2, 0, 1)


def spirals(seed: int) -> np.ndarray:
    """Barkley's excitable medium."""

    def step(s: np.ndarray) -> np.ndarray:
        u, v = s
        rate = 25 * u * (1 - u) * (u - (v + 0.02) / 0.75) + 6 * ndimage.laplace(u)
        return np.array([u + 0.02 * rate, v + 0.02 * (u - v)])

    start = np.array([texture((128, 128), 12, seed) > 0, 0.4 * (texture((128, 128), 12, seed + 50) > 0)])
    return march(start, step, 300, 4, lambda s: s[0])


def particles(seed: int) -> np.ndarray:
    """Brownian spots, with a drift for odd seeds."""
    random = np.random.default_rng(seed)
    count, width = 40 * (1 + seed % 3), 1.3 + 0.6 * (seed % 3)

    def shown(places: np.ndarray) -> np.ndarray:
        down, across = np.exp(-0.5 * np.square((np.arange(128) - places[..., None]) / width))
        return down.T @ across

    def step(places: np.ndarray) -> np.ndarray:
        return places + random.normal(0.3 * (seed % 2), 0.45, places.shape)

    return march(random.uniform(0, 128, (2, count)), step, 0, 1, shown)


def sloshing(seed: int) -> np.ndarray:
    """The share of water in each cell of a tank, with a few flying drops."""
    random, (y, x) = np.random.default_rng(seed), np.indices((96, 160))
    phases, drops, frames = random.uniform(0, 6, 4), random.uniform(0, 1, (4, 4)), []
    for t in range(STATES):
        modes = enumerate(phases, 1)
        depth = (
            y
            - 58
            - sum(13 / n * np.cos(np.pi * n * x / 160) * np.cos(0.09 * n**0.5 * t + p) for n, p in modes)
        )
        for a, b, c, d in drops:
            centre = 60 - (3 + a) * t + 0.085 * t * t, 30 + 100 * b + (2 * c - 1) * t
            depth = np.maximum(depth, 3 + 3 * d - np.hypot(y - centre[0], x - centre[1]))
        frames.append(0.5 + 0.5 * np.tanh(1.3 * depth))
    return np.array(frames, np.float32)


def plateaus(seed: int) -> np.ndarray:
    """Clean fronts that move and turn while their jumps grow or fade, as in a sweep. Odd seeds are lines."""
    random, shape = np.random.default_rng(seed), (300,) if seed % 2 else (72, 96)
    t = np.linspace(0, 1, STATES).reshape(-1, *[1] * len(shape))
    *y, x = np.indices(shape) - np.reshape(shape, (-1, *[1] * len(shape))) / 2
    frames = np.ones((STATES, *shape))
    for _ in range(1 + seed % 3):
        place, way, bend, angle, turn, rate = random.uniform(-1, 1, 6)
        angle = 3 * angle + 0.6 * turn * t
        along = x * np.cos(angle) + y[0] * np.sin(angle) if y else x
        along = along - shape[-1] * (0.25 * place + 0.3 * way * (t - 0.5 + 0.3 * bend * t * t))
        frames += (1.1 + np.sign(rate) * (t - 0.5)) ** (0.5 + 2 * abs(rate)) * (
            1 + np.tanh(along / random.uniform(0.6, 1.6))
        )
    return frames.astype(np.float32)


def weather(seed: int) -> np.ndarray:
    """A fixed relief, a daily cycle and systems that drift by."""
    relief, swing, air = (texture((96, 128), size, 3 * seed + k) for k, size in enumerate((1.5, 6, 5)))
    return np.array(
        [
            relief
            + swing * np.sin(0.07 * t + seed)
            + 1.5 * ndimage.shift(air, (0.2 * t, 0.6 * t), mode="grid-wrap")
            for t in range(STATES)
        ],
        np.float32,
    )
