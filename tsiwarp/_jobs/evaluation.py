"""Measure the error on withheld frames, and say where another snapshot would help most."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import tee
from math import log10
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core.modes import plain_torch
from tsiwarp._errors import InputError, warn
from tsiwarp._files.sequence import Sequence, source_of
from tsiwarp._files.source import Source
from tsiwarp._methods.paper.method import Paper
from tsiwarp._model import scheduling
from tsiwarp._model.api import fit
from tsiwarp._model.engine import Engine
from tsiwarp._model.inputs import Grid, as_frames, numbers
from tsiwarp._model.interpolator import Interpolator
from tsiwarp._model.model import interpolator_of
from tsiwarp._model.scheduling import Job
from tsiwarp._model.trial import Trial
from tsiwarp._trust.alignment import Scores

GAP_NOTE = (
    "Leaving a frame out doubles the gap between frames, "
    "so these figures overstate the error of a real query."
)
HALVING = 4  # by which the error of an interval, summed over its length, falls in each of its halves
SUGGESTIONS = 10


Watcher = Callable[[int, int, dict[str, Any], Trial], None]
Trials = Iterator[tuple[dict[str, Any], Trial]]


def _errors(made: Tensor, truth: Tensor) -> dict[str, float | None]:
    """Over the pixels that have data. PSNR takes the true frame's range as its peak."""
    known = made.isfinite() & truth.isfinite()
    if not known.any():
        return dict.fromkeys(("l1", "max", "psnr"))
    wrong, true = (made - truth)[known].abs().double(), truth[known].double()
    peak, rms = float(true.max() - true.min()), float(wrong.square().mean().sqrt())
    return {
        "l1": float(wrong.mean()),
        "max": float(wrong.max()),
        "psnr": 20 * log10(peak / rms) if peak and rms else None,
    }


def _row(point: list[float], trial: Trial) -> dict[str, Any]:
    plain = {f"plain_{name}": value for name, value in _errors(trial.plain, trial.truth).items()}
    return {"t": point[0] if len(point) == 1 else point, **_errors(trial.result, trial.truth), **plain}


def _nearest_move(moves: list[tuple[float, float, Tensor]], t: float) -> Tensor:
    return min(moves, key=lambda entry: abs(entry[0] - t))[2]


@torch.no_grad()
def _withheld(job: Job, t: float, truth: Any, moves: bool) -> Trial:
    window, time = job.window_for(t), torch.tensor(t, dtype=torch.float64)
    after = int(np.searchsorted(job.times, t))
    share = (t - job.times[after - 1]) / (job.times[after] - job.times[after - 1])
    true = job.recipe.carried(
        job.recipe.inward(truth[0]), scheduling.mesh_of(job.recipe, truth, 0), window.mesh
    )
    move = _nearest_move(window.displacements(time), t) if moves else None
    return Trial(true, window.frame(time), window.plain(after - 1, share), move, window.mesh)


def _lines(grid: Grid) -> Iterator[tuple[int, np.ndarray]]:
    """Each line of the grid of parameters, as its axis and its frames."""
    for axis, values in enumerate(grid.axes):
        for line in np.moveaxis(grid.index, axis, -1).reshape(-1, len(values)):
            yield axis, line


def _leave_one_out(engine: Engine, executor: Any, moves: bool) -> tuple[int, Trials]:
    recipe, grid, points = engine.recipe, engine.grid, engine.grid.parameters()
    named = recipe.method.named if isinstance(recipe.method, Paper) else []
    limits = [recipe.method.limits(values) for values in grid.axes]
    turns = [
        (axis, line, i)
        for axis, line in _lines(grid)
        for i, t in enumerate(grid.axes[axis])
        if limits[axis][0] < t < limits[axis][1] and t not in named
    ]
    if not turns:
        raise InputError(
            "Leaving a frame out needs at least three frames. Add frames, or give true ones with --truth."
        )

    def task(axis: int, line: np.ndarray, i: int) -> tuple[Job, float, Any, bool]:
        times, rest = np.delete(grid.axes[axis], i), np.delete(line, i)
        span = recipe.method.span(times, recipe.method.serving(i - 1))
        job = Job.of(recipe, engine.frames, rest, times, span)
        return job, float(grid.axes[axis][i]), scheduling.pick(engine.frames, [line[i]]), moves

    trials = scheduling.in_order(_withheld, (task(*turn) for turn in turns), recipe, executor)
    return len(turns), (
        (
            _row(points[line[i]].tolist(), trial)
            | ({"along": grid.names[axis]} if len(grid.axes) > 1 else {}),
            trial,
        )
        for (axis, line, i), trial in zip(turns, trials, strict=True)
    )


def _against_truth(
    model: Interpolator, engine: Engine, truth: Any, times: Any, moves: bool
) -> tuple[int, Trials]:
    recipe, truth = engine.recipe, source_of(truth) if isinstance(truth, Sequence) else truth
    if times is None and not isinstance(truth, Source):
        raise InputError("True frames need their times. Pass truth_times.")
    points = model.points(numbers(truth.times if times is None else times, "truth_times"))[0]
    if isinstance(truth, Source):
        field = next((field for field in truth.outline.moving if field.key == recipe.field.key), None)
        if field is None and len(model.engines) > 1:
            raise InputError(
                f"The true frames lack {recipe.field.key}. Choose the fields that they have with --field."
            )
        frames = truth.frames(field)
        nodata = (
            frames.field.coding.nodata if recipe.field.coding.nodata is None else recipe.field.coding.nodata
        )
        field, shape = (
            replace(frames.field, coding=replace(frames.field.coding, nodata=nodata)),
            (len(frames), *frames.field.shape),
        )
    else:
        frames, field = as_frames(truth), recipe.field.unpacked()
        shape = tuple(frames.shape)
    on_meshes = isinstance(truth, Source) and field.location == recipe.field.location != "pixels"
    if shape != (len(points), *recipe.field.shape) and not (
        on_meshes and field.channels == recipe.field.channels
    ):
        raise InputError(
            f"The true frames have shape {shape}, but {(len(points), *recipe.field.shape)} is needed. "
            "Make them like the others."
        )

    def trials() -> Trials:
        for i, point in enumerate(points):
            move = _nearest_move(engine.displacements(point), float(point[-1])) if moves else None
            answer, own = engine.answer(point.numpy()), scheduling.mesh_of(recipe, frames, i)
            true = recipe.carried(recipe.inward(frames[i], field), own, answer.mesh)
            trial = Trial(true, answer.frame, engine.plain(point.numpy()), move, answer.mesh)
            yield _row(point.tolist(), trial), trial

    return len(points), trials()


@torch.no_grad()
def _expected(job: Job, t: float) -> tuple[float, Scores]:
    window = job.window_for(t)
    return float(
        window.frame_and_error(torch.tensor(t, dtype=torch.float64))[1].nanmean().nan_to_num()
    ), window.scores


def _suggestions(engine: Engine, executor: Any) -> list[dict[str, Any]]:
    """Halve, again and again, the interval whose estimated error times its length is largest."""
    recipe, grid = engine.recipe, engine.grid

    def intervals() -> Iterator[tuple[int, int, Any, Job]]:
        for axis, line in _lines(grid):
            times = grid.axes[axis]
            low, high = recipe.method.limits(times)
            for i in np.flatnonzero((times[:-1] >= low) & (times[1:] <= high)).tolist():
                span = recipe.method.span(times, recipe.method.serving(i))
                known = axis == 0 and len(grid.axes) == 1
                yield (
                    axis,
                    i,
                    span,
                    engine.job(span.number) if known else Job.of(recipe, engine.frames, line, times, span),
                )

    ahead, behind = tee(intervals())
    tasks = ((job, float(grid.axes[axis][i : i + 2].mean())) for axis, i, _, job in ahead)
    errors: dict[tuple[int, int], list[float]] = {}
    for (axis, i, span, _), (error, scores) in zip(
        behind, scheduling.in_order(_expected, tasks, recipe, executor), strict=True
    ):
        errors.setdefault((axis, i), []).append(error)
        for message in engine.domain.warnings_for(scores, axis, span):
            warn(message)
    heap = []
    for (axis, i), values in errors.items():
        low, high = grid.axes[axis][i : i + 2].tolist()
        heap.append(
            (-float(np.mean(values)) * (high - low) / float(np.ptp(grid.axes[axis])), axis, low, high)
        )
    heapq.heapify(heap)
    ranked = []
    for _ in range(min(SUGGESTIONS, len(heap))):
        cost, axis, low, high = heapq.heappop(heap)
        middle = (low + high) / 2
        ranked.append(
            {"t": middle, "priority": -cost} | ({"parameter": grid.names[axis]} if len(grid.axes) > 1 else {})
        )
        heapq.heappush(heap, (cost / HALVING, axis, low, middle))
        heapq.heappush(heap, (cost / HALVING, axis, middle, high))
    return ranked


def _assess_field(
    model: Interpolator,
    engine: Engine,
    truth: Any,
    times: Any,
    executor: Any,
    watch: Watcher | None,
    moves: bool,
) -> dict[str, Any]:
    if truth is None:
        count, trials = _leave_one_out(engine, executor, moves)
    else:
        count, trials = _against_truth(model, engine, truth, times, moves)
    rows = []
    for i, (row, trial) in enumerate(trials):
        rows.append(row)
        if watch:
            watch(i, count, row, trial)
    means = {}
    for name in ("l1", "plain_l1"):
        values = [row[name] for row in rows if row[name] is not None]
        means[name] = float(np.mean(values)) if values else None
    note = GAP_NOTE if truth is None else "Measured against the true frames."
    return {"frames": rows, **means, "suggestions": _suggestions(engine, executor), "note": note}


@plain_torch()
@torch.no_grad()
def assess(
    model: Interpolator,
    truth: Any = None,
    truth_times: Any = None,
    executor: Any = None,
    watch: Watcher | None = None,
    moves: bool = False,
) -> dict[str, Any]:
    """The first field's figures, and under `fields` those of each if there are several.

    `watch` sees the first field's trials, which have their `moves` if that is asked for.
    """
    first = _assess_field(model, model.lead, truth, truth_times, executor, watch, moves)
    if len(model.engines) == 1:
        return first
    others = [
        _assess_field(model, engine, truth, truth_times, executor, None, False)
        for engine in model.engines[1:]
    ]
    keys = [engine.recipe.field.key for engine in model.engines]
    return first | {"fields": dict(zip(keys, [first, *others], strict=True))}


def evaluate(
    frames: Any,
    times: Any = None,
    *,
    truth: Any = None,
    truth_times: Any = None,
    executor: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Leave each inner frame out in turn, and compare its reconstruction with a plain blend's.

    Leaving a frame out doubles the gap, so this overstates the error. On a grid of parameters,
    each frame is left out along each axis on which it has two neighbours.

    Parameters
    ----------
    frames, times, executor, **options
        As for `fit`.
    truth, truth_times
        True frames to score against instead. A result of `read` brings its own times.

    Returns
    -------
    dict
        As `tsiwarp evaluate --json` prints it. `frames` has a row for each withheld frame, with `t`,
        `l1`, `max`, `psnr` and their `plain_` twins; `l1` and `plain_l1` are their means; and
        `suggestions` ranks the times `t` at which one more snapshot would help most.
    """
    scheduling.check_executor(executor)
    return assess(interpolator_of(fit(frames, times, **options)), truth, truth_times, executor)
