"""Draw solver runs as people do. Each panel gets its axes and a run, and returns what draws one state."""

from collections.abc import Callable
from typing import Any

import matplotlib.patches
import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import ndimage
from solvers import texture

from training.runs import any_run

Draw = Callable[[int], list[Any]]  # returns the artists that go before the next state
MAPS = [
    "viridis", "viridis", "jet", "jet", "RdBu", "coolwarm", "inferno", "plasma", "turbo", "seismic", "gray",
    "hot", "Blues", "PuOr", "cividis", "twilight",
]  # fmt: skip
CROP = 256, 320
COLOURS = ["k", "k", "w", "tab:blue", "tab:red", "tab:orange", "0.5", "lime"]


def _part(run: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A busy part of a run, sometimes on coarser cells."""
    change = np.abs(np.diff(run[::8], axis=0)).sum(0).astype(float)
    centre = np.unravel_index(random.choice(change.size, p=change.ravel() / change.sum()), change.shape)
    share, every = random.choice([0.35, 0.5, 0.7, 1, 1, 1]), random.choice([1, 1, 1, 2])
    sizes = [max(int(share * size), 40) for size in change.shape]
    firsts = np.clip(np.subtract(centre, np.array(sizes) // 2), 0, np.subtract(change.shape, sizes))
    part = run[(slice(None), *(slice(a, a + n) for a, n in zip(firsts, sizes, strict=True)))]
    return ndimage.uniform_filter(part, (1, every, every))[:, ::every, ::every]


def _overlays(axes: Any, shape: tuple[int, ...], random: np.random.Generator) -> None:
    if random.random() < 0.25:
        coast = texture(shape, min(shape) / random.uniform(6, 20), int(random.integers(999)))
        axes.contour(coast, [0.5], colors=random.choice(COLOURS), linewidths=random.uniform(0.5, 2), zorder=5)
    if random.random() < 0.2:
        axes.grid(
            True, color=random.choice(COLOURS), alpha=random.uniform(0.2, 1), ls=random.choice(["-", ":"])
        )
    for _ in range(random.choice([0, 0, 0, 0, 1, 3])):
        place, radius = random.uniform(0.15, 0.85, 2) * shape[::-1], random.uniform(0.03, 0.12) * min(shape)
        look = {"fc": random.choice(["w", "0.5", "k"]), "ec": "k", "alpha": random.choice([1, 1, 0.3])}
        axes.add_patch(matplotlib.patches.Circle(place, radius, zorder=6, **look))
    if random.random() < 0.25:
        place, colour = random.uniform(0.05, 0.7, 2), random.choice(COLOURS)
        axes.text(*place, "Case B, 40 µm", color=colour, transform=axes.transAxes, zorder=7)


def colour_map(figure: Figure, place: tuple[int, ...], random: np.random.Generator) -> Draw:
    axes, run = figure.add_subplot(*place), _part(any_run(random, 2), random)
    if random.random() < 0.12:  # numerical schlieren
        run = np.sqrt(np.hypot(*np.gradient(run, axis=(1, 2))))
    style = random.choice(
        ["nearest"] * 3 + ["bilinear", "bicubic", "bicubic", "antialiased", "filled", "echoes"]
    )
    limits = np.quantile(run, [cut := random.choice([0, 0, 0.002, 0.03]), 1 - cut]) + np.array([0, 1e-6])
    colours, rescaled = matplotlib.colormaps[random.choice(MAPS)], random.random() < 0.2
    if style == "echoes":  # speckled, in a few classes, over a map
        grain = ndimage.gaussian_filter(random.normal(size=run.shape), (random.uniform(0, 3), 0.7, 0.7))
        run = run + grain / grain.std() * run.std() * random.uniform(0.05, 0.4)
        run = np.ma.masked_less(run, np.quantile(run, random.uniform(0.5, 0.9)))
        colours = colours.resampled(int(random.integers(6, 20)))
        axes.set_facecolor(random.choice(["w", "0.3", "tan", "k"]))
    smoothing = "nearest" if style in ("filled", "echoes") else style
    image = axes.imshow(run[0], colours, origin="lower", aspect="auto", interpolation=smoothing)
    image.set_clim(*limits)
    bands, lines = (np.linspace(*limits, random.integers(*counts)) for counts in ((8, 50), (4, 16)))
    contoured, arrows, every = random.random() < 0.14, random.random() < 0.08, max(run.shape[1:]) // 16
    _overlays(axes, run.shape[1:], random)
    if random.random() < 0.55:
        figure.colorbar(image, ax=axes)
    if random.random() < 0.25:
        axes.set_axis_off()

    def draw(k: int) -> list[Any]:
        image.set_data(run[k])
        made = [axes.contourf(run[k], bands, cmap=colours, extend="both")] if style == "filled" else []
        if rescaled and run[k].count() if np.ma.isMA(run) else rescaled:
            image.autoscale()
        if contoured:
            made.append(axes.contour(run[k], lines, colors="k", linewidths=0.6))
        if arrows:
            slope = np.array(np.gradient(ndimage.gaussian_filter(np.ma.filled(run[k], 0), 2)))
            y, x, v, u = np.concatenate([np.indices(run.shape[1:]), slope])[:, ::every, ::every]
            made.append(axes.quiver(x, y, v, -u, scale=np.diff(limits)[0]))
        return made

    return draw


def colour_mapped(states: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Without a figure around them."""
    low, high = np.quantile(states, [cut := random.choice([0, 0.002, 0.02]), 1 - cut])
    return matplotlib.colormaps[random.choice(MAPS)]((states - low) / (high - low + 1e-9), bytes=True)[
        ..., :3
    ]


def curves(figure: Figure, place: tuple[int, ...], random: np.random.Generator) -> Draw:
    axes, runs = figure.add_subplot(*place), []
    for _ in range(random.choice([1, 1, 1, 2, 3])):
        run = any_run(random, 1) if random.random() < 0.65 else _part(any_run(random, 2), random)
        run = run if run.ndim == 2 else run[:, np.abs(run[-1] - run[0]).sum(1).argmax()]
        runs.append((run - run.min()) / np.ptp(run) * random.uniform(0.4, 1))
    styles = [random.choice(["-"] * 6 + ["--", ".", "o-"]) for _ in runs]
    runs = [
        run if style in "--" else run[:, :: 1 + run.shape[1] // 70]
        for run, style in zip(runs, styles, strict=True)
    ]
    lines = [
        axes.plot(
            np.linspace(0, 1, run.shape[1]), run[0], style, lw=random.uniform(0.7, 2.5), ms=3, label="u"
        )[0]
        for run, style in zip(runs, styles, strict=True)
    ]
    filled, rescaled = random.random() < 0.15, random.random() < 0.12
    axes.set_ylim(-0.05, 1.05)
    axes.grid(random.random() < 0.5)
    if random.random() < 0.3:
        axes.plot(*lines[0].get_data(), "k--", lw=1) if random.random() < 0.5 else axes.axhline(
            0.4, c="k", ls="--"
        )
    if random.random() < 0.4:
        axes.legend(loc="upper right")

    def draw(k: int) -> list[Any]:
        for line, run in zip(lines, runs, strict=True):
            line.set_ydata(run[k])
        if rescaled:
            axes.set_ylim(runs[0][k].min() - 0.05, runs[0][k].max() + 0.05)
        return [axes.fill_between(*lines[0].get_data(), color="tab:blue", alpha=0.5)] if filled else []

    return draw


def surface(figure: Figure, place: tuple[int, ...], random: np.random.Generator) -> Draw:
    axes, run = figure.add_subplot(*place, projection="3d"), _part(any_run(random, 2), random)
    run = ndimage.gaussian_filter(run, (0, 1, 1))
    (y, x), count = np.indices(run.shape[1:]), int(random.integers(16, 40))
    looks = [
        {
            "cmap": random.choice(MAPS),
            "vmin": run.min(),
            "vmax": run.max(),
            "antialiased": random.random() < 0.5,
        },
        {"color": "tab:blue", "alpha": random.choice([1, 0.6]), "linewidth": 0},
        {"color": random.choice(["b", "w", "c"]), "edgecolor": "k", "linewidth": 0.4},
    ]
    look, turn, room = (
        looks[random.integers(3)],
        random.choice([0, 0, 0, 0.5]),
        np.ptp(run) * random.uniform(0, 1),
    )

    def draw(k: int) -> list[Any]:
        made = axes.plot_surface(x, y, run[k], rcount=count, ccount=count, **look)
        axes.set_zlim(run.min() - room, run.max() + room)
        axes.view_init(30, -60 + turn * k)
        return [made]

    return draw


def markers(figure: Figure, place: tuple[int, ...], random: np.random.Generator) -> Draw:
    """Bodies on circular paths."""
    axes, count = figure.add_subplot(*place, xlim=(-1, 1), ylim=(-1, 1)), int(random.choice([1, 3, 10, 60]))
    centre, arm = (random.uniform(-0.6, 0.6, (count, 2)) @ [1, 1j] for _ in range(2))
    rate = random.normal(0.02, random.choice([0, 0.02]), count)
    dots = axes.scatter(centre.real, centre.imag, random.uniform(10, 200), random.random(count))
    axes.grid(random.random() < 0.5)

    def draw(k: int) -> list[Any]:
        dots.set_offsets((centre + arm * np.exp(1j * rate * k)).view(float).reshape(-1, 2))
        return []

    return draw


def _busy_part(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Large pictures have large moves and cells, and a part of one shows those at less cost."""
    change = (np.ptp(frames, axis=0).sum(-1) + 1e-3).ravel()
    centre = np.unravel_index(random.choice(change.size, p=change / change.sum()), frames.shape[1:3])
    sizes = np.minimum(frames.shape[1:3], CROP)
    y, x = np.clip(centre - sizes // 2, 0, frames.shape[1:3] - sizes)
    return frames[:, y : y + sizes[0], x : x + sizes[1]]


def plotted(states: list[int], random: np.random.Generator) -> np.ndarray:
    """`(len(states), H, W, 3)`."""
    panels, zoom = int(random.choice([1, 1, 1, 1, 2])), random.choice([1, 1.4, 1.8, 2.3])
    dpi = random.uniform(55, 100) * zoom**0.5
    size = np.array([random.uniform(260, 380) * panels**0.5, random.uniform(200, 300)]) * zoom / dpi
    kinds = [colour_map] * 13 + [curves] * 5 + [surface] * 2 + [markers]
    with matplotlib.style.context("dark_background" if random.random() < 0.1 else "default"):
        canvas = FigureCanvasAgg(figure := Figure(size, dpi))
        draws = [
            kinds[random.integers(len(kinds))](figure, (1, panels, k + 1), random) for k in range(panels)
        ]
        if random.random() < 0.15:
            figure.subplots_adjust(0, 0, 1, 1)
        title, pace, frames = figure.suptitle("Density"), random.choice([0, 0.013, 1.7]), []
        for k in states:
            title.set_text(f"t = {pace * k:.3f}" if pace else "Density")
            artists = [artist for draw in draws for artist in draw(k)]
            canvas.draw()
            frames.append(np.array(canvas.buffer_rgba())[..., :3])
            for artist in artists:
                artist.remove()
    return _busy_part(np.stack(frames), random)
