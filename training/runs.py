"""The solver runs behind the training set. The benchmark has other seeds, and three further kinds."""

import numpy as np
import solvers
import waves
from scipy import ndimage
from sequences import kept
from solvers import STATES, march, texture

SEEDS = 8
TUBES = 40
WAVES = {1: 240, 2: 90, 3: 9}  # runs in each dimension


def wake(seed: int) -> np.ndarray:
    """The speed or the vorticity behind obstacles, by lattice Boltzmann."""
    random, (y, x) = np.random.default_rng(seed), np.indices((64, 176))
    moves = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)], np.float32)
    weights = np.outer([1, 4, 1], [1, 4, 1]).reshape(9, 1, 1).astype(np.float32) / 36
    solid = np.zeros(y.shape, bool)
    for k in range(1 + seed % 3):
        solid |= np.hypot(y - random.uniform(22, 42), x - 25 - 22 * k) < random.uniform(4, 8)

    def equilibrium(density: np.ndarray, flow: np.ndarray) -> np.ndarray:
        along = 3 * np.tensordot(moves, flow, 1)
        return weights * density * (1 + along + along * along / 2 - 1.5 * np.square(flow).sum(0))

    def step(f: np.ndarray) -> np.ndarray:
        density = f.sum(0)
        relaxed = f + 1.8 * (equilibrium(density, np.tensordot(moves.T, f, 1) / density) - f)
        relaxed[:, solid], relaxed[:, :, [0, -1]] = f[::-1, solid], inflow[:, :, :2]
        return np.stack(
            [np.roll(g, move, (0, 1)) for g, move in zip(relaxed, moves.astype(int), strict=True)]
        )

    def shown(f: np.ndarray) -> np.ndarray:
        v, u = np.tensordot(moves.T, f, 1) / f.sum(0)
        return (np.hypot(u, v) if seed % 2 else np.gradient(u, axis=0) - np.gradient(v, axis=1)) * ~solid

    inflow = equilibrium(np.float32(1), np.stack([0 * y + 0.01, 0 * y + 0.11]).astype(np.float32))
    return march(inflow.copy(), step, 1800, 14, shown)


def channel(seed: int) -> np.ndarray:
    """A strong shock that runs far between states, over bubbles. The density, or the pressure."""
    random, (y, x) = np.random.default_rng(seed), np.indices((72, 352))
    behind, mach = x < 12, random.uniform(1.5, 3)
    squeeze, pressure = 6 * mach**2 / (mach**2 + 5), (7 * mach**2 - 1) / 6
    density, speed = np.where(behind, squeeze, 1.0), behind * mach * 1.4**0.5 * (1 - 1 / squeeze)
    for _ in range(1 + seed % 2):
        inside = random.uniform(12, 26) - np.hypot(y - random.uniform(0, 72), x - random.uniform(50, 160))
        density *= 1 + inside.clip(0, 1) * random.choice([-0.8, -0.6, 2])
    energy = 2.5 * np.where(behind, pressure, 1) + density * speed**2 / 2
    q, step = (
        np.array([density, 0 * speed, density * speed, energy], np.float32),
        solvers.gas_step(0.28 / mach),
    )
    return march(q, step, 20, int(random.integers(8, 28)), lambda q: q[0] if seed % 4 else q[-1])


def dye(seed: int) -> np.ndarray:
    """Stirred by steady eddies."""
    random, at = np.random.default_rng(seed), np.indices((144, 144), float)
    slope = np.array(np.gradient(texture((144, 144), random.uniform(12, 24), seed)))
    flow = np.stack([slope[1], -slope[0]]) / np.abs(slope).max() * random.uniform(1, 2.5)
    pattern = texture((144, 144), random.uniform(5, 14), seed + 50)

    def step(at: np.ndarray) -> np.ndarray:
        return at - np.stack([ndimage.map_coordinates(f, at, order=1, mode="grid-wrap") for f in flow])

    def shown(at: np.ndarray) -> np.ndarray:
        return np.tanh((1 + 2 * (seed % 4)) * ndimage.map_coordinates(pattern, at, mode="grid-wrap"))

    return march(at, step, 6 * (seed % 3), 1, shown)


def interference(seed: int) -> np.ndarray:
    """Harmonic waves from a few sources, or their intensity."""
    random, (y, x) = np.random.default_rng(seed), np.indices((128, 160))
    t, field = np.arange(STATES)[:, None, None], np.zeros((STATES, 128, 160), complex)
    number, rate = random.uniform(0.2, 0.6), random.uniform(0.1, 0.35)
    for place in random.uniform(0, 1, (2 + seed % 3, 2)) * (128, 160):
        r = np.hypot(y - place[0], x - place[1])
        envelope = np.exp(-np.square((r - 20 - 1.5 * t) / 30)) if seed % 2 else 1
        field += envelope * np.exp(1j * (number * r - rate * t)) / np.sqrt(r + 8)
    return (np.abs(field) ** 2 if seed % 4 == 1 else field.real).astype(np.float32)


def relaxation(seed: int) -> np.ndarray:
    """Modes that decay or swing in place, as in heat conduction and elasticity."""
    random, t = np.random.default_rng(seed), np.arange(STATES)[:, None, None]
    field = texture((96, 96), 12, seed) * random.uniform(0, 3) + 0.0 * t
    for k in range(1, 2 + seed % 5):
        rate, turn = random.uniform(0.005, 0.04) * k * k, random.uniform(0, 0.08) * k * (seed % 2)
        field += texture((96, 96), 20 / k, 10 * seed + k) / k * np.exp(-rate * t) * np.cos(turn * t + k)
    return field.astype(np.float32)


def steepening(seed: int) -> np.ndarray:
    """Burgers' equation on a line."""
    start = texture((400,), 15 + 5 * seed, seed) / 2 + 0.3 * (seed % 3)

    def step(u: np.ndarray) -> np.ndarray:
        flux = np.maximum(u.clip(min=0) ** 2, np.roll(u, -1).clip(max=0) ** 2) / 2
        return u - 0.4 * (flux - np.roll(flux, 1))

    return march(start, step, 10 * seed, 4 + seed % 4)


def dispersion(seed: int) -> np.ndarray:
    """Pulses on a line that run both ways and break up."""
    k, t = 2 * np.pi * np.fft.rfftfreq(400), np.arange(STATES)[:, None] + 3.0 * seed
    start = np.fft.rfft(np.tanh(2 * (texture((400,), 6 + 2 * seed, seed) - 1)))
    return np.fft.irfft(start * np.cos(t * (2 * k - 1.5 * (seed % 3) * k**3))).astype(np.float32)


PLANES = [
    solvers.explosions, solvers.oblique_shocks, solvers.bores, solvers.waves, solvers.demixing,
    solvers.stripes, solvers.turbulence, solvers.diffusion, solvers.particles, solvers.sloshing,
    solvers.weather, wake, dye, interference, relaxation, channel,
]  # fmt: skip
LINES = [solvers.shock_tubes, steepening, dispersion]
VOLUMES = [solvers.blast_volume]
SOLVERS = PLANES + LINES + VOLUMES
# Shocks are what tsiwarp is for, so they are drawn more often.
FAVOURED = [solvers.explosions, solvers.oblique_shocks, channel, channel] * 2 + [
    solvers.bores,
    wake,
    solvers.turbulence,
]


def states(kind: int, seed: int) -> np.ndarray:
    solver = SOLVERS[kind]
    return kept(f"{solver.__name__}_{seed}", lambda: solver(seed))


def _tube(seed: int) -> np.ndarray:
    random, cells = np.random.default_rng([1, seed]), 300 + 100 * (seed % 6)
    part = np.searchsorted(np.sort(random.uniform(0.05, 0.95, 2 + seed % 2)), np.arange(cells) / cells)
    density, pressure = 10 ** random.uniform(-0.4, 0.2, 4), 10 ** random.uniform(-1.5, 0, 4)
    pressure[1] *= 10 ** random.uniform(-3, 0)
    q = np.array([density[part], 0.0 * part, 2.5 * pressure[part]])
    step, between = solvers.gas_step(0.3 / (pressure / density)[part].max() ** 0.5, seed % 3 > 0), cells // 25
    return march(q, step, between * int(random.integers(2, 30)), between, lambda q: q[0 if seed % 5 else 1])


def blast_tube(seed: int) -> np.ndarray:
    """Strong shocks on a line that collide and reflect. The density, or the momentum."""
    return kept(f"blast_tube_{seed}", lambda: _tube(seed))


def crossing(dims: int, number: int) -> np.ndarray:
    """The benchmark's seeds begin at 1000."""
    solver, seed = (waves.acoustics, waves.ripples, waves.shocks)[number % 3], number // 3
    shape = {1: (300 + 150 * (seed % 4),), 2: (128 + 16 * (seed % 4), 176), 3: (44, 48, 56)}[dims]
    return kept(f"{solver.__name__}_{dims}d_{seed}", lambda: solver(seed, shape))


def any_run(random: np.random.Generator, dims: int) -> np.ndarray:
    """`(STATES, *spatial)`, mirrored at random."""
    choices = {1: LINES, 2: PLANES + FAVOURED, 3: VOLUMES}[dims]
    kind = SOLVERS.index(choices[random.integers(len(choices))])
    run = states(kind, int(random.integers(SEEDS)))
    run = np.flip(run, [1 + axis for axis in range(dims) if random.random() < 0.5])
    return run.swapaxes(1, -1) if random.random() < 0.3 else run
