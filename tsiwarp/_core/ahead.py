"""Compile in a second process what a command is about to call, while the first imports torch and goes on."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any, NamedTuple

import numba
from numba import types
from numba.types import float32 as f4
from numba.types import float64 as f8
from numba.types import int32 as i4
from numba.types import int64 as i8

from tsiwarp._core import jit, kernels

SECOND = "import sys; sys.path[0] = {!r}; from tsiwarp._core.ahead import *; compile_for({!r})"


class Work(NamedTuple):
    dims: int  # of the pixels, or 0 on a mesh
    real: str  # the type of the results
    queries: bool


def _arrays(item: Any, *dimensions: int) -> tuple[Any, ...]:
    return tuple(types.Array(item, count, "C") for count in dimensions)


def calls(work: Work) -> list[tuple[Any, tuple[Any, ...]]]:
    """Kernels that any such work calls, with their arguments' types. It compiles the earliest itself."""
    real, span, terms = getattr(types, work.real), (i8, i8), _arrays(f4, 2, 3, 1, 1, 3, 2)
    (starts,), (index,) = _arrays(i8, 1), _arrays(i4, 1)
    if work.dims:
        tables = *_arrays(i8, 3), index, *_arrays(i8, 2)
        found = [(kernels.accumulate, (*span, *_arrays(f4, 3, 3), *tables, *terms))]
    else:
        graph, (planes, line) = import_module("tsiwarp._space.mesh.kernels"), _arrays(f4, 2, 1)
        found = [
            (graph.average, (*span, planes, starts, line, planes)),
            (graph.smooth, (*span, planes, starts, index, f8, planes)),
            (graph.inherit, (*span, planes, starts, planes)),
            (kernels.accumulate_sites, (*span, *_arrays(f4, 3, 3, 3, 3), *terms)),
        ]
    links = types.Tuple([*_arrays(f4, 2), starts, *_arrays(i4, 2), *_arrays(f4, 1)])
    solver = *_arrays(f4, 2, 2, 2, 1), links, *_arrays(f4, 1), i8, f8, *_arrays(f4, 2)
    found.append((kernels.conjugate_gradients, solver))
    if not work.queries:
        return found
    if work.dims:
        shape = types.UniTuple(i8, work.dims)
        linear = *span, *_arrays(real, 3, 4, 2), shape, *_arrays(i8, 2), *_arrays(i4, 2), *_arrays(real, 4, 3)
        cubic = *linear, *_arrays(real, 3, 4), i8
        found.insert(1, (kernels.sample_cubic, cubic))
    return [
        *found,
        (kernels.changes, (*span, *_arrays(real, 3, 1, 1, 1))),
        (kernels.blend, (*_arrays(real, 3, 3, 2, 1), types.UniTuple(i8, 4), *_arrays(real, 1, 2))),
        (kernels.within_change, (*span, *_arrays(real, 1, 1, 1))),
    ]


def compile_for(work: Work) -> None:
    for kernel, signature in calls(work):
        kernel.compile_ahead(signature)


@contextmanager
def compiling(work: Work) -> Iterator[None]:
    """The kernels arrive through the cache. Whatever the second process fails at, the first does itself."""
    possible = numba.config.NUMBA_DEFAULT_NUM_THREADS > 1 and not os.environ.get("TSIWARP_KERNELS")
    with ExitStack() as running:
        if possible and any(kernel.is_missing(signature) for kernel, signature in calls(work)):
            jit.announce()
            command = sys.executable, "-c", SECOND.format(str(Path(__file__).parents[2]), work)
            with suppress(OSError):
                second = running.enter_context(Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL))
                running.callback(second.terminate)
        yield
