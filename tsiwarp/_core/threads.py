"""Threads for the fused CPU path, which never compete with torch's.

Several windows run side by side on a pool as large as torch's, whose threads run torch on one
thread each. A single window slices its kernels over torch's own OpenMP team, whose idle threads
spin for a while after each operation and would starve any others. That takes a call through
ctypes, which stays because a plain thread pool needs over a tenth longer (`benchmarks/speed.py`).
Where torch's library has no such entry, the pool takes the slices.
"""

import ctypes
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from itertools import starmap
from pathlib import Path
from typing import Any

import torch

from tsiwarp._process import PerProcess

SPLIT_ABOVE = 100_000  # elements; below this, waking a thread costs more than it saves
_Task = ctypes.CFUNCTYPE(None, ctypes.c_size_t)
_local = threading.local()
_pools = PerProcess(lambda: cache(_start_pool))


def width() -> int:
    """How many threads the calling thread may use."""
    return 1 if getattr(_local, "in_pool", False) else torch.get_num_threads()


def pool(size: int) -> ThreadPoolExecutor:
    return _pools()(size)


def _start_pool(size: int) -> ThreadPoolExecutor:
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


@cache
def _team() -> Any:
    """The entry to the OpenMP library that torch has loaded, or None if it has no such entry."""
    with suppress(OSError, AttributeError):
        entry = ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libtorch_cpu.so")).GOMP_parallel
        entry.argtypes, entry.restype = [_Task, ctypes.c_size_t, ctypes.c_uint, ctypes.c_uint], None
        return entry
    return None


def spread(kernel: Callable[..., None], count: int, elements: int, *arguments: object) -> None:
    """Run `kernel(start, stop, *arguments)` over `range(count)`, in slices if the work is large."""
    if elements < SPLIT_ABOVE or (parts := min(width(), count)) == 1:
        kernel(0, count, *arguments)
        return
    parts = min(count, parts * (4 if elements > 40 * SPLIT_ABOVE else 1))  # long slices take unequal times
    kernel(0, 0, *arguments)  # compiles here, where it can be interrupted
    slices = [(count * part // parts, count * (part + 1) // parts, *arguments) for part in range(parts)]
    if not _team():
        running = [pool(width()).submit(kernel, *part) for part in slices[1:]]
        try:
            kernel(*slices[0])
        finally:
            wait(running)
        for future in running:
            future.result()
        return
    done: list[None] = []
    # Each thread calls `deque(shared, 0)`, which takes slices until none is left. No Python code runs
    # there: a signal would be handled in it, and ctypes would drop the KeyboardInterrupt.
    _team()(_Task(partial(deque, map(done.append, starmap(kernel, slices)))), 0, width(), 0)
    if len(done) < parts:
        raise MemoryError("A kernel failed on one of its threads.")
