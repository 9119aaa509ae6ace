"""Made-up scenes in front of a camera or a microscope. A scene maps a state's number to `(H, W, C)` light."""

from collections.abc import Callable, Sequence

import numpy as np
from pictures import look
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from solvers import STATES, texture

from training.recordings import published, sensed
from training.runs import any_run

Scene = Callable[[int], np.ndarray]
SHAPE = (144, 176)


def _seed(random: np.random.Generator) -> int:
    return int(random.integers(2**31))


def _picture(random: np.random.Generator, channels: int) -> np.ndarray:
    """Overlapping discs of all sizes, which have the statistics of photographs, under a texture."""
    canvas = ImageDraw.Draw(image := Image.new("RGB", (512, 512), (120, 120, 120)))
    for radius in np.sort(3 / random.uniform(0.0005, 1, random.choice([0, 60, 400, 2000])) ** 0.6)[::-1]:
        centre, colour = random.uniform(0, 512, 2), random.uniform(30, 220) + random.normal(0, 18, 3)
        canvas.ellipse([*(centre - radius), *(centre + radius)], tuple(colour.clip(0, 255).astype(int)))
    light = np.array(image.reduce(2), float)[..., :channels]
    for size in (0.8, 2, 6, 20):
        light += texture((256, 256), size, _seed(random))[..., None] * random.uniform(0, 8) * size**0.3
    return ndimage.gaussian_filter(light, random.uniform(0.3, 1.3), axes=(0, 1))


def panning(
    random: np.random.Generator, channels: int, tremors: Sequence[float] = (0, 0, 0, 0.3, 1)
) -> Scene:
    picture, (y, x) = _picture(random, channels), np.indices(SHAPE) - 80.0
    speed, turn = random.normal(0, random.choice([0.1, 0.6, 1.5, 3]), 2), random.normal(0, 0.003)
    tremor = random.normal(0, random.choice(tremors), (STATES, 2))

    def scene(k: int) -> np.ndarray:
        (dy, dx), cos, sin = 128 + speed * (k - 16) + tremor[k], np.cos(turn * k), np.sin(turn * k)
        return look(picture, dy + cos * y - sin * x, dx + sin * y + cos * x)

    return scene


def bodies(random: np.random.Generator, channels: int) -> Scene:
    """They pass over a still background, steadily or wandering."""
    back, skin, (y, x) = _picture(random, channels), _picture(random, channels), np.indices(SHAPE)
    back = 128 + (back[: SHAPE[0], : SHAPE[1]] - 128) * random.choice([0, 0.2, 1])
    count = int(random.choice([1, 2, 5, 20]))
    steps = random.normal(0, random.choice([0.3, 1.5]), (count, 1, 2))
    steps = steps + random.normal(0, random.choice([0, 0.1, 0.6]), (count, STATES, 2))
    paths = (
        random.uniform(0.1, 0.9, (count, 1, 2)) * SHAPE + steps.cumsum(1) - 16 * steps.mean(1, keepdims=True)
    )
    sizes, edge = random.uniform(4, 40, (count, 2)) / count**0.4, random.choice([1, 1, 4])

    def scene(k: int) -> np.ndarray:
        frame = back.copy()
        for (cy, cx), (height, width) in zip(paths[:, k], sizes, strict=True):
            cover = ((1 - np.hypot((y - cy) / height, (x - cx) / width)) * min(height, width) / edge).clip(
                0, 1
            )
            at = cover > 0
            surface = [
                ndimage.map_coordinates(c, [y[at] - cy + 4 * height, x[at] - cx + 4 * width], order=1)
                for c in skin.T
            ]
            frame[at] += cover[at, None] * (np.transpose(surface) - frame[at])
        return frame

    return scene


def tissue(random: np.random.Generator, channels: int) -> Scene:
    """It pulses and drifts, while its finest structure is renewed, as speckle and small showers are."""
    picture, at = _picture(random, channels), np.indices(SHAPE) + 40.0
    sway = np.array(
        [texture(SHAPE, random.uniform(12, 40), _seed(random)) for _ in range(2)]
    ) * random.uniform(0, 7)
    rate, drift = random.uniform(0.03, 0.3), random.normal(0, random.choice([0, 0.7]), (2, 1, 1))
    size, life, depth = random.uniform(0.7, 4), random.choice([1, 3, 8, 20]), random.uniform(3, 30)
    grains, floor = [texture((256, 256), size, _seed(random)) for _ in range(6)], random.choice([0, 0, 130])
    phases = random.normal(0, 1 / life, 3)

    def scene(k: int) -> np.ndarray:
        grain = np.tensordot(np.r_[np.cos(phases * k), np.sin(phases * k)] / 3**0.5, grains, 1)
        light = look(picture + depth * grain[..., None], *(at + sway * np.sin(rate * k) + drift * (k - 16)))
        return np.where(light > floor, light, 0)

    return scene


def schlieren(random: np.random.Generator, channels: int) -> Scene:
    """A flow in front of a still background, in shimmering air. Some are filmed far too slowly."""
    run = any_run(random, 2)[:, :256, :256]
    run = np.gradient(run, axis=2) if random.random() < 0.5 else run - run.mean()
    run = run / np.quantile(np.abs(run), 0.995) * random.uniform(20, 100)
    back = 128 + (_picture(random, channels)[: run.shape[1], : run.shape[2]] - 128) * random.choice(
        [0, 0.2, 0.6]
    )
    order = np.arange(STATES) if random.random() < 0.75 else 12 + random.integers(8, size=STATES)
    air, size = random.choice([0, 0, 2, 6]), random.uniform(1, 5)
    return lambda k: back + (run[order[k]] + air * texture(run.shape[1:], size, _seed(random)))[..., None]


def filmed(states: list[int], random: np.random.Generator) -> np.ndarray:
    """`(len(states), H, W, C)` in 8 bits."""
    channels = int(random.choice([1, 1, 3]))
    scene = [panning, bodies, tissue, schlieren][random.integers(4)](random, channels)
    frames = sensed(np.stack([scene(k) for k in states]), random)
    if random.random() < 0.3:
        canvas = ImageDraw.Draw(label := Image.new("L", frames.shape[2:0:-1]))
        canvas.text(
            tuple(random.uniform(0, 60, 2)), "50 µm  A3", 255, ImageFont.load_default(random.uniform(10, 26))
        )
        canvas.rectangle([10, 50, 10 + random.integers(60), 50 + random.integers(12)], 255)
        frames = np.where(np.array(label)[..., None] > 100, np.uint8(random.choice([0, 255])), frames)
    if random.random() < 0.4:
        frames = published(frames.repeat(3 // channels, -1), random)[..., :channels]
    return frames
