"""Fit the examples, and keep what the chooser would see at some of their points, beside the truth."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from training.examples import Example, example
from tsiwarp._formats.vtk.contents import contents
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import chooser
from tsiwarp._methods.local.blend import Blend
from tsiwarp._methods.local.interval import Interval
from tsiwarp._methods.local.method import Local
from tsiwarp._methods.local.settings import PRESETS
from tsiwarp._methods.local.still_points import freedom
from tsiwarp._methods.window import Window
from tsiwarp._space.mesh.cache import mesh_space
from tsiwarp._space.pixels import pixels
from tsiwarp._space.space import Space

KEPT = 640  # values of each withheld frame; those with large errors are drawn more often
NEGLIGIBLE = 3e-7  # error, over the range


class Samples(NamedTuple):
    """Of one window, with its points along the last axis. Values are errors, in units of the rival's."""

    local: Tensor
    overall: Tensor
    point: Tensor
    offered: Tensor
    values: Tensor
    terms: Tensor
    plain: Tensor
    bounds: Tensor  # of the result
    free: Tensor
    area: Tensor  # that each point stands for; their mean is the share of the frame that is not held
    held: Tensor  # the error that the points which keep their values add to the mean


def window_samples(
    method: Local,
    frames: Frames,
    left: int,
    t: float,
    truth: Tensor,
    random: np.random.Generator,
    count: int = KEPT,
) -> tuple[Samples, float] | None:
    """Also returns the rival's error: that of the best of a spline and the blends, plain and warped."""
    if frames.steady:
        return None
    learned, features = method.analyse(frames, left)
    blend, time = (
        Blend(Interval(frames, left, method.settings, learned)),
        torch.tensor(t, dtype=torch.float64),
    )
    window = Window(method, frames, left, learned)
    query = blend.query(time, window.snapshots.align(blend.motion(time), time))
    default, (held, shares) = blend.default.everywhere(query), freedom(query)
    free = torch.ones(frames.space.size).index_put([held], shares)
    truth, aligned_error = truth - frames.offset, window.aligned_error(query.aligned, time)
    plain = torch.lerp(frames.values[left], frames.values[left + 1], query.share)
    weights = torch.from_numpy(CubicSpline(frames.times, np.eye(len(frames.times)))(t)).to(truth)
    warped, still, spline = (
        (made - truth).abs().flatten(1)
        for made in (default, plain, torch.tensordot(weights, frames.values, 1))
    )
    warped = torch.lerp(still, warped, free)
    rival = min(float(errors.mean()) for errors in (warped, still, spline))
    unit = rival + NEGLIGIBLE * float((frames.high - frames.low).mean())

    signs = (warped, still, spline, aligned_error.flatten(1), (default - plain).abs().flatten(1))
    odds = (sum(own / (own.mean() + 1e-30) for own in signs).add(0.7) * (free > 0)).flatten().double().numpy()
    if not odds.any():
        return None
    drawn = odds.cumsum().searchsorted(
        (np.arange(count) + random.random(count)) / count * odds.sum() * (1 - 1e-9)
    )
    drawn = random.permutation(drawn)
    channel, index = (torch.from_numpy(part) for part in np.divmod(drawn, frames.space.size))
    ((points, options),) = blend.options(query, default, index)

    def patchwise(planes: Tensor) -> Tensor:
        return blend.nodes.resample(planes).flatten(1)[:, frames.space.owners(blend.nodes)[index]]

    def own(values: Tensor) -> Tensor:
        return values[..., channel, torch.arange(count)] / unit

    true, bounds = points.take(truth), frames.extremes
    if blend.adds_up:
        widest = (torch.stack(frames.widest) - frames.offset).flatten(2)
        bounds = torch.stack(chooser.bounds(options, points)).clamp(*widest)
    return Samples(
        patchwise(features.local).half(),
        features.overall,
        chooser.point_features(options, points, patchwise(features.scale[None])[0]).half(),
        options.offered,
        own(options.values - true),
        own(chooser.error_terms(options, points, points.take(aligned_error))),
        own(points.plain - true),
        own(bounds - true),
        free[index],
        torch.from_numpy(odds.mean() / odds[drawn]).float(),
        (still * (free == 0)).mean() / unit,
    ), unit


def in_space(given: Example) -> tuple[Space, Tensor, Tensor]:
    """The frames and the truth as `(N, C, *space.shape)`."""
    values, truth = (
        torch.tensor(x, dtype=torch.float32).movedim(-1, 1).contiguous() for x in (given.frames, given.truth)
    )
    if given.mesh is None:
        return pixels(tuple(values.shape[2:]), (("open", "open"),) * (values.ndim - 2)), values, truth
    space = mesh_space(
        contents(given.mesh).mesh, "cells" if values.shape[2] == given.mesh.n_cells else "points"
    )
    return space, space.gather(values), space.gather(truth)


def _circumstances(turn: int, interval: int) -> tuple[str, list[int]]:
    """The preset, and which of the five frames are given."""
    everything, pair = list(range(5)), [interval, interval + 1]
    return [
        ("default", everything),
        ("default", pair),
        ("fast", everything),
        ("default", everything[max(interval - turn % 2, 0) :][:3]),
        ("default", everything[interval > 2 or (interval and turn % 2) :][:4]),
        ("fast", pair if turn % 3 == 0 else everything[max(interval - 1, 0) :]),
        ("default", everything),
    ][turn % 7]


@torch.no_grad()
def example_samples(kind: str, number: int) -> list[list[np.ndarray]]:
    """The fields of `Samples` for each withheld frame."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    given, random, found = example(kind, number), np.random.default_rng(number), []
    space, values, truths = in_space(given)
    for k, (t, truth) in enumerate(zip(given.truth_times.tolist(), truths, strict=True)):
        interval = int(given.times.searchsorted(t)) - 1
        preset, members = _circumstances(number // 2 if k == number % 2 else 0, interval)
        method = Local(PRESETS[preset])
        frames = Frames(values[members], given.times[members].tolist(), None, space)
        if made := window_samples(method, frames, members.index(interval), t, truth, random):
            found.append([column.numpy() for column in made[0]])
    return found


def stacked(windows: list[list[np.ndarray]]) -> Samples:
    return Samples(*(torch.from_numpy(np.stack(column)) for column in zip(*windows, strict=True)))
