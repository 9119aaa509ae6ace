"""Windows as independent jobs: on our own threads, on an `Executor`, or on a Dask client."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from math import prod
from os import cpu_count
from typing import Any, TypeVar

import numpy as np
import torch

from tsiwarp._core import threads
from tsiwarp._errors import InputError
from tsiwarp._files.source import Frames
from tsiwarp._methods.protocol import Arrays, Span, as_arrays
from tsiwarp._methods.window import Window
from tsiwarp._model.recipe import Recipe

# Values in a frame for which windows run side by side. Smaller ones only contend for the interpreter,
# and with larger ones memory matters more.
SIDE_BY_SIDE = range(2**15, 2**21)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Job:
    """One window. `frames` that come from files are read where the job runs."""

    recipe: Recipe
    frames: Any
    times: list[float]
    left: int
    learned: Arrays | None = None

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        frames: Any,
        line: np.ndarray,
        times: np.ndarray,
        span: Span,
        learned: Arrays | None = None,
    ) -> "Job":
        """A span of the `frames` whose indices are `line`, and whose times are `times`."""
        return cls(recipe, pick(frames, line[span.members]), times[span.members].tolist(), span.left, learned)

    def window(self) -> Window:
        stack = torch.stack([self.recipe.inward(self.frames[k]) for k in range(len(self.times))])
        return self.recipe.window(stack, self.times, self.left, self.learned)


def pick(frames: Any, indices: Iterable[int]) -> Any:
    """Some of the frames, without reading those that lie in files."""
    chosen = [int(i) for i in indices]
    if isinstance(frames, Frames):
        return frames.take(chosen)
    return [frames[i].clone() if isinstance(frames, torch.Tensor) else np.asarray(frames[i]) for i in chosen]


def learn(job: Job) -> Arrays:
    with torch.no_grad():
        return job.learned or as_arrays(job.window().learned)


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor) and not hasattr(executor, "nthreads"):
        raise InputError("executor must be a concurrent.futures.Executor or a Dask client.")


def in_order(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], recipe: Recipe, executor: Any = None
) -> Iterator[Result]:
    """`function(*task)` for each task, in order, with a bounded number of tasks in flight."""
    options = {}
    if executor is None:
        width = threads.width()
        if width == 1 or recipe.device.type != "cpu" or prod(recipe.field.shape) not in SIDE_BY_SIDE:
            yield from (function(*task) for task in tasks)
            return
        executor, tasks = threads.pool(width), map(_read_here, tasks)
    elif isinstance(executor, Executor):
        width = getattr(executor, "_max_workers", None) or cpu_count() or 1
    else:
        width, options = 0, {"pure": False}
    running: deque[Any] = deque()
    try:
        for task in tasks:
            running.append(executor.submit(function, *task, **options))
            # A cluster may grow.
            while len(running) >= 2 * (width or max(sum(executor.nthreads().values()), 2)):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def _read_here(task: tuple[Any, ...]) -> tuple[Any, ...]:
    """Read a job's files before it goes to a thread: videos decode quickly only in order."""
    job, *rest = task
    if isinstance(job, Job) and isinstance(job.frames, Frames):
        job = replace(job, frames=list(job.frames))
    return (job, *rest)
