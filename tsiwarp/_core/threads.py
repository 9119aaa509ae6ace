"""One pool of threads for the fused CPU path, as large as torch's own.

Whole windows go to the pool when there are several, and otherwise slices of one kernel do. Pool
threads run torch on one thread each, so the two never compete for cores.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import torch

SPLIT_ABOVE = 400_000  # elements; below this, waking a thread costs more than it saves
_local = threading.local()


def width() -> int:
    """How many threads the calling thread may use."""
    return 1 if getattr(_local, "in_pool", False) else torch.get_num_threads()


@cache
def pool(size: int) -> ThreadPoolExecutor:
    started = threading.Barrier(size)

    def enrol(_: int) -> None:
        _local.in_pool = True
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo the next line
        torch.set_num_threads(1)
        started.wait()

    executor = ThreadPoolExecutor(size, "tsiwarp")
    list(executor.map(enrol, range(size)))
    torch.set_num_threads(size)  # the default for new threads is process-wide: put it back
    return executor


def spread(kernel: Callable[..., None], count: int, elements: int, *arguments: object) -> None:
    """Run `kernel(start, stop, *arguments)` over `range(count)`, in slices if the work is large."""
    if elements < SPLIT_ABOVE or (parts := min(width(), count)) == 1:
        kernel(0, count, *arguments)
        return
    own, *rest = pairwise(count * part // parts for part in range(parts + 1))
    futures = [pool(width()).submit(kernel, *bounds, *arguments) for bounds in rest]
    kernel(*own, *arguments)
    for future in futures:
        future.result()


def _after_fork() -> None:
    """A forked child has neither our threads nor OpenMP's, and would wait for them for ever."""
    pool.cache_clear()
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
