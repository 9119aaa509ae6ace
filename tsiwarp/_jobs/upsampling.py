"""Stream a model's frames at many times, window by window, in flat memory."""

from collections.abc import Callable, Iterator
from itertools import groupby, islice, repeat, tee
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch

from tsiwarp._errors import InputError, warn
from tsiwarp._formats.layout import MAX_FRAMES
from tsiwarp._model import scheduling
from tsiwarp._model.engine import Engine
from tsiwarp._trust.alignment import Scores
from tsiwarp._trust.diagnosis import is_cut

BATCH = 2**25  # values that one job may return


class Made(NamedTuple):
    position: int
    frame: np.ndarray
    original: int | None  # the input frame that this one is, untouched and in its own type


def finer_times(times: np.ndarray, factor: int | None, step: float | None) -> np.ndarray:
    """`factor` parts of each interval, or every `step` from the first time up to the last."""
    count = (len(times) - 1) * factor if factor else float(times[-1] - times[0]) / (step or 1)
    if count >= MAX_FRAMES:
        raise InputError(
            f"That makes {count + 1:,.0f} frames, above the limit of {MAX_FRAMES:,}. "
            "Lower --factor or raise --step."
        )
    if factor:
        return np.append(times[:-1, None] + np.diff(times)[:, None] * np.arange(factor) / factor, times[-1])
    wanted = times[0] + (step or 1) * np.arange(int(count + 1e-6) + 1)
    nearest = times[np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)]
    return np.where(np.abs(wanted - nearest) < 1e-6 * (step or 1), nearest, wanted).clip(max=times[-1])


@torch.no_grad()
def _render(job: scheduling.Job, times: list[float]) -> tuple[list[np.ndarray], Scores]:
    """No frames if the window spans a cut."""
    window = job.window()
    queries = torch.tensor([] if is_cut(window.scores) else times, dtype=torch.float64)
    return [job.recipe.outward(window.frame(t)).cpu().numpy() for t in queries], window.scores


def stream(
    engine: Engine, times: np.ndarray, executor: Any = None, finished: Callable[[int], bool] | None = None
) -> Iterator[Made]:
    """The frames at ascending `times`, less those `finished`. Across a cut the nearer frame is held."""
    nodes, order = engine.grid.axes[0], engine.grid.index
    nearest = np.rint(np.interp(times, nodes, np.arange(len(nodes))) - 1e-9).astype(int)
    exact, most = nodes[nearest] == times, max(1, BATCH // prod(engine.recipe.layout.shape))
    wanted = [i for i in range(len(times)) if not (finished and finished(i))]

    def batches() -> Iterator[tuple[int, list[int]]]:
        for number, group in groupby(
            (i for i in wanted if not exact[i]), lambda i: engine.domain.span(0, times[i]).number
        ):
            while batch := list(islice(group, most)):
                yield number, batch

    def between() -> Iterator[np.ndarray | None]:
        ahead, behind = tee(batches())
        tasks = ((engine.job(number), times[batch].tolist()) for number, batch in ahead)
        for (number, batch), (frames, scores) in zip(
            behind, scheduling.in_order(_render, tasks, engine.recipe, executor), strict=True
        ):
            for message in engine.domain.warnings_for(scores, 0, engine.domain.line(number)[1]):
                warn(message if frames else f"{message} The nearer frame is held across the cut.")
            yield from frames if frames else repeat(None, len(batch))

    made = between()
    for i in wanted:
        frame, source = None if exact[i] else next(made), int(order[nearest[i]])
        yield Made(i, np.asarray(engine.frames[source]), source) if frame is None else Made(i, frame, None)
