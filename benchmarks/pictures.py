"""Scenes of pictures under known motion. Each is a function of time, with a frame at each whole number."""

from collections.abc import Callable

import numpy as np
import skimage
from matplotlib import colormaps
from scipy import ndimage
from solvers import texture

Scene = Callable[[float], np.ndarray]


def look(picture: np.ndarray, *at: np.ndarray) -> np.ndarray:
    if picture.ndim > len(at):
        return np.stack([look(channel, *at) for channel in np.moveaxis(picture, -1, 0)], -1)
    return ndimage.map_coordinates(picture.astype(float), at, order=3, mode="mirror")


def camera(scene: Scene, noise: float = 0.0, flicker: float = 0.0) -> Scene:
    """Record a scene in 8 bits, with sensor noise and an unsteady lamp."""
    random = np.random.default_rng(0)

    def record(t: float) -> np.ndarray:
        light = scene(t) * (1 + flicker * random.normal())
        return np.rint(light + noise * random.normal(size=light.shape)).clip(0, 255).astype(np.uint8)

    return record


def pan(picture: np.ndarray, speed: float, turn: float = 0.0) -> Scene:
    y, x = np.indices((192, 256)) - np.array([96, 128])[:, None, None]

    def scene(t: float) -> np.ndarray:
        cos, sin, way = np.cos(turn * t), np.sin(turn * t), speed * (t - 2 + 0.04 * (t - 2) ** 2)
        return look(picture, 200 + cos * y - sin * x + 0.3 * way, 250 + sin * y + cos * x + way)

    return scene


def walker(pace: float = 1.0) -> Scene:
    """Two objects that pass over a still background, one of them bobbing."""
    y, x = np.indices((192, 256))
    back, skin = skimage.data.coffee()[100:292, 150:406], skimage.data.chelsea()

    def scene(t: float) -> np.ndarray:
        frame, t = back.astype(float), pace * t
        for cy, cx, height, width in [
            (70 + 3 * np.sin(2 * t), 50 + 11 * t, 45, 22),
            (150, 220 - 6 * t, 18, 30),
        ]:
            cover = np.clip((1 - np.hypot((y - cy) / height, (x - cx) / width)) * 20, 0, 1)[..., None]
            frame += cover * (look(skin, y - cy + 130, x - cx + 4 * height) - frame)
        return frame

    return scene


def shaky(seed: int = 4, tremor: float = 0.5) -> Scene:
    """A hand-held camera: a steady pan, and a tremor that the frames do not resolve."""
    random, picture = (
        np.random.default_rng(seed),
        skimage.data.astronaut() if seed == 4 else skimage.data.camera(),
    )
    y, x = np.indices((192, 256))

    def scene(t: float) -> np.ndarray:
        dy, dx = tremor * random.normal(size=2)
        return look(picture, y + 60 + t + dy, x + 90 + 3 * t + dx)

    return scene


def shimmer(seed: int, swing: float) -> Scene:
    """An edge that swings faster than the frames follow, over a still picture, in shimmering air."""
    random, ground = np.random.default_rng(seed), skimage.data.coins()[:192, :192]
    y, x = np.indices(ground.shape)

    def scene(t: float) -> np.ndarray:
        air = sum(size * texture(ground.shape, size, random.integers(999)) for size in (1.0, 3.0))
        edge = np.exp(-np.square(x - 90 - 0.2 * y - swing * random.normal()) / 18)
        return 60 + ground / 2 - 50 * edge + swing / 3 * air

    return scene


def radar(seed: int = 0, life: float = 1.0) -> Scene:
    """Rain cells that drift, shear, grow and die; the small ones live shortest."""
    y, x = np.indices((224, 224))
    layers = [
        (size, [texture((320, 320), size, 100 * seed + 10 * k + i) for i in range(12)])
        for k, size in enumerate([14, 5, 2, 0.8])
    ]

    def scene(t: float) -> np.ndarray:
        at = y + 50 - t * (2 + np.sin(x / 50)), x + 60 - t * (4 + 1.5 * np.cos(y / 60))
        rain = np.zeros(y.shape)
        for size, fields in layers:
            share = np.exp(-0.5 * (np.arange(12) - 2 - t * 1.6 / life / size**0.8) ** 2 / 0.5)
            rain += size**0.6 * look(np.tensordot(share / np.linalg.norm(share), fields, 1), *at)
        return np.where(rain > 1, 50 + 9 * rain, 0)

    return scene


def slow_front() -> Scene:
    """A front that creeps over a still texture and changes shape as it goes."""
    y, x = np.indices((192, 192))
    bumps, more, ground = texture(y.shape, 7, 1), texture(y.shape, 4, 2), texture(y.shape, 1.5, 3)

    def scene(t: float) -> np.ndarray:
        depth = 55 + 1.5 * t + 6 * bumps * np.cos(t / 3) + 3 * more * np.sin(t / 2) - np.hypot(y - 96, x - 96)
        return 120 + 60 * np.tanh(depth / 1.2) + 8 * ground

    return scene


def vortex() -> Scene:
    """Dye wound up by a vortex, shown through a colour map."""
    y, x = np.indices((192, 192)) - 96.0
    dye = texture((256, 256), 9, 5)

    def scene(t: float) -> np.ndarray:
        angle = 0.35 * (t + 2) * np.exp(-(x**2 + y**2) / 50**2)
        cos, sin = np.cos(angle), np.sin(angle)
        level = np.tanh(3 * look(dye, 128 + cos * y - sin * x, 128 + sin * y + cos * x))
        return 255 * colormaps["turbo"](0.5 + 0.5 * level)[..., :3]

    return scene


def cells() -> Scene:
    """Bright spots that wander on their own, with photon noise."""
    random = np.random.default_rng(6)
    y, x = np.indices((160, 160))
    start = random.uniform(0, 160, (30, 2))
    speed = random.normal(0, 2, (30, 2))
    turn = random.normal(0, 0.2, (30, 2))

    def scene(t: float) -> np.ndarray:
        spots = sum(
            np.exp(-((y - cy) ** 2 + (x - cx) ** 2) / 24) for cy, cx in start + speed * t + turn * t**2
        )
        return random.poisson(20 + 500 * spots) / 4

    return scene


def reaction(steps: int) -> Scene:
    """Gray-Scott patterns, which grow and split in place; `steps` solver steps lie between frames."""
    v = 0.3 * (texture((128, 128), 4, 7) > 1.3)
    u, states = 1 - 1.6 * v, []
    for step in range(400 + 4 * steps + 1):
        states += [v.astype(np.float32)] * (step >= 400)
        made = u * v * v
        u = u + 0.2 * ndimage.laplace(u, mode="wrap") - made + 0.035 * (1 - u)
        v = v + 0.1 * ndimage.laplace(v, mode="wrap") + made - 0.095 * v
    return lambda t: states[round(t * steps)]


def standing_wave(t: float) -> np.ndarray:
    """Nothing travels, so a cubic spline in time is hard to beat."""
    return (np.cos(0.6 * t) * texture((96, 96), 6, 8) + np.sin(0.4 * t) * texture((96, 96), 6, 9)).astype(
        np.float32
    )


def blast_3d(t: float) -> np.ndarray:
    """A lopsided shell that slows down and thins out."""
    z, y, x = np.indices((48, 48, 48))
    radius = np.sqrt((z - 22) ** 2 + 1.3 * (y - 24) ** 2 + 0.8 * (x - 25) ** 2) / (9 * (t + 1) ** 0.5)
    inside = 0.5 - 0.5 * np.tanh((radius - 1) * 14)
    return (1 + inside * (4 / (1 + 0.2 * t) * np.minimum(radius, 1.2) ** 3 - 0.9)).astype(np.float32)


def choosing() -> dict[str, Scene]:
    seeds = iter(range(100, 200))
    return {
        "pan_noisy": camera(pan(skimage.data.camera(), 5, 0.02), noise=3),
        "pan_flicker": camera(pan(skimage.data.chelsea(), 3), noise=1, flicker=0.04),
        "pan_subpixel": camera(pan(skimage.data.gravel(), 0.3), noise=1),
        "pan_large": camera(pan(skimage.data.astronaut(), 40)),
        "pan_clean": camera(pan(skimage.data.coins(), 2.6, 0.01)),
        "still_noise": camera(pan(skimage.data.moon(), 0), noise=4),
        "hand_held": camera(shaky(), noise=2),
        "shaken": camera(shaky(5, 2.0), noise=1),
        "shimmer": camera(shimmer(0, 2), noise=1),
        "shimmer_strong": camera(shimmer(1, 7), noise=3),
        "shaken_noisy": camera(shaky(7, 0.8), noise=2),
        "occlusion": camera(walker(), noise=1.5),
        "occlusion_fast": camera(walker(2)),
        "radar": camera(radar()),
        "radar_steady": camera(radar(1, 3)),
        "slow_front": camera(slow_front(), noise=1),
        "vortex_colour_map": camera(vortex()),
        "cells": camera(cells()),
        "unrelated": camera(lambda t: 128 + 30 * texture((128, 128), 3, next(seeds))),
        "reaction_slow": reaction(20),
        "reaction_fast": reaction(100),
        "standing_wave": standing_wave,
        "blast_3d": blast_3d,
    }


def reporting() -> dict[str, Scene]:
    return {
        "turning_tissue": camera(pan(skimage.data.immunohistochemistry(), 2, 0.04), noise=2),
        "pan_bricks": camera(pan(skimage.data.brick(), 9), noise=1, flicker=0.01),
        "trembling": camera(shaky(6, 1.0), noise=3),
        "showers": camera(radar(2, 1.5)),
    }
