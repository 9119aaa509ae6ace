"""Sequences with withheld frames, in two sets: one chose the fit's constants, and the other only reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pictures
import skimage
import solvers
from exact import blob, colliding_shocks, front, sod
from matplotlib import colormaps
from PIL import Image, ImageSequence
from simulate import OUT, RUNS, SHARES, UNSEEN

import tsiwarp

TIMES = np.arange(5.0)
QUERIES = TIMES[:-1] + SHARES
# Of a solver's states: those given, and those withheld
SPLITS = {
    "sparse": ([0, 8, 16, 24, 32], [4, 10, 20, 30]),
    "early": ([0, 4, 8, 12, 16], [2, 7, 10, 14]),
    "dense": ([22, 24, 26, 28, 30], [23, 25, 27, 29]),
}
CHOOSING_SOLVERS = {
    "explosions": 4, "oblique_shocks": 3, "shock_tubes": 4, "blast_volume": 1, "bores": 2, "waves": 2,
    "demixing": 6, "stripes": 3, "turbulence": 2, "diffusion": 2, "particles": 3, "sloshing": 2,
    "weather": 2, "plateaus": 12,
}  # fmt: skip
# The last three kinds are not among those above, though other flames set the fit's `restart`.
REPORTING_SOLVERS = [
    ("explosions", 11, "early"), ("oblique_shocks", 12, "sparse"), ("shock_tubes", 18, "early"),
    ("blast_volume", 14, "sparse"), ("bores", 15, "early"), ("waves", 16, "sparse"),
    ("demixing", 17, "sparse"),
    ("stripes", 19, "early"), ("turbulence", 20, "sparse"), ("diffusion", 21, "sparse"),
    ("particles", 22, "early"), ("sloshing", 23, "early"), ("weather", 24, "sparse"),
    ("grains", 25, "sparse"), ("flame", 26, "sparse"), ("spirals", 27, "sparse"),
]  # fmt: skip


@dataclass(frozen=True)
class Case:
    name: str
    frames: np.ndarray
    times: np.ndarray
    truth: np.ndarray
    queries: np.ndarray
    channel_axis: int | None = None

    @property
    def dims(self) -> int:
        return self.frames.ndim - 1 - (self.channel_axis is not None)

    def error(self, made: np.ndarray) -> float:
        made = made.clip(0, 255) if self.frames.dtype == np.uint8 else made
        return float(np.abs(made - self.truth.astype(float)).mean())


def kept(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    if not (path := OUT / "kept" / f"{name}.npy").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, make())
    return np.load(path)


def _solved(solver: str, seed: int, split: str, look: str = "") -> Case:
    states = kept(f"{solver}_{seed}", lambda: getattr(solvers, solver)(seed))
    (given, withheld), level = SPLITS[split], (states - states.min()) / np.ptp(states)
    if look == "coloured":
        states = colormaps[("viridis", "jet", "RdBu")[seed % 3]](level, bytes=True)[..., :3]
    elif look == "filmed":
        states = (
            30 + 190 * level + np.random.default_rng(seed).normal(0, 1 + 2 * seed % 5, level.shape)
        ).astype(np.uint8)
    name = " ".join(filter(None, [solver, str(seed), split, look]))
    times, queries = np.array(given, float), np.array(withheld, float)
    return Case(name, states[given], times, states[withheld], queries, -1 if look == "coloured" else None)


def _shown(scenes: dict[str, pictures.Scene]) -> Iterator[Case]:
    for name, scene in scenes.items():
        made = kept(name, lambda scene=scene: np.stack([scene(t) for t in [*TIMES, *QUERIES]]))
        yield Case(name, made[:5], TIMES, made[5:], QUERIES, -1 if made.shape[-1] == 3 else None)


def _simulated(names: dict[str, object]) -> Iterator[Case]:
    """Once `simulate.py` has made them."""
    for name in names:
        if (OUT / f"{name}.npz").exists():
            run = np.load(OUT / f"{name}.npz")
            yield Case(name, run["frames"], run["times"], run["truth"], run["truth_times"])


def _film(first: int) -> Case:
    with Image.open(Path(skimage.__file__).parent / "data/no_time_for_that_tiny.gif") as movie:
        clip = [frame.convert("RGB").resize((56, 100), 3) for frame in ImageSequence.Iterator(movie)]
    frames = np.stack(clip[first : first + 9])
    return Case(f"film_clip {first}", frames[::2], TIMES, frames[1::2], TIMES[:-1] + 0.5, -1)


def shock_bubble() -> Case:
    stills = tsiwarp.read(Path(__file__).resolve().parents[1] / "data/shock_bubble")
    return Case(
        "shock_bubble", np.array(stills[::2]), stills.times[::2], np.array(stills[1::2]), stills.times[1::2]
    )


def _exact() -> Iterator[Case]:
    """Clean formulas, on which any needless candidate shows."""
    scenes = {
        "front_1d": lambda t: front((120,), 20 + 12 * t + t * t, 1.5),
        "growing_front": lambda t: (1 + t / 2 + t * t / 9) * front((32, 90), 20 + 7 * t, 1.0),
        "creeping_front": lambda t: front((24, 60), 20 + 0.8 * t, 0.8),
        "wide_front": lambda t: front((200,), 50 + 9 * t + 2 * np.sin(t), 5),
        "bullet": lambda t: blob((48, 128), (20 + t, 14 + 22 * t), 2.5),
        "fading_blob": lambda t: np.exp(-t / 2) * blob((48, 64), (20, 20 + 4 * t), 6),
        "ripple": lambda t: np.sin(np.arange(200) / 5 - 1.1 * t),
        "wave_packet": lambda t: np.sin(np.arange(300) / 3 - 0.6 * t) * blob((300,), (80 + 25 * t,), 50),
        "sod": lambda t: sod(0.08 + 0.03 * t),
        "collision": lambda t: colliding_shocks(0.13 * t),
    }
    yield from _shown(
        {name: lambda t, scene=scene: scene(t).astype(np.float32) for name, scene in scenes.items()}
    )


def choosing() -> Iterator[Case]:
    yield from (
        shock_bubble(),
        *_simulated(RUNS),
        *_shown(pictures.choosing()),
        _film(0),
        _film(1),
        _film(3),
        *_exact(),
    )
    for solver, seeds in CHOOSING_SOLVERS.items():
        for seed in range(seeds):
            yield from (cases := [_solved(solver, seed, split) for split in SPLITS])
            if cases[0].dims == 2 and seed < 4:
                yield _solved(
                    solver,
                    seed,
                    list(SPLITS)[(len(solver) + seed // 2) % 2],
                    ("coloured", "filmed")[seed % 2],
                )


def reporting() -> Iterator[Case]:
    yield from _simulated(UNSEEN)
    yield from (_solved(*entry) for entry in REPORTING_SOLVERS)
    yield from (_solved("spirals", 28, "early", "coloured"), _solved("grains", 29, "sparse", "filmed"))
    yield from (*_shown(pictures.reporting()), _film(12))


def in_folder(folder: Path) -> Iterator[Case]:
    """As `clip.py` writes them."""
    for path in sorted(folder.glob("*.npz")):
        arrays = np.load(path)
        axis = int(arrays["channel_axis"]) if "channel_axis" in arrays else None
        yield Case(path.stem, *(arrays[name] for name in ("frames", "times", "truth", "truth_times")), axis)
