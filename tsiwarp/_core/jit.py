"""Compile kernels with Numba, through a cache whose failure costs only a compile."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from tsiwarp._process import keeping_interrupts

OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


@cache
def _announce() -> None:
    logging.getLogger("tsiwarp").warning("Compiling the CPU kernels for this machine; this happens once.")


class _ForgivingCache(FunctionCache):
    def load_overload(self, *arguments: Any) -> Any:
        try:
            found = super().load_overload(*arguments)
        except Exception:  # a damaged file fails in any way; an empty index lets the next save mend it
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = _ForgivingCache(self.py_func)

    def compile(self, signature: Any) -> Any:
        if self.stats.cache_path is None:
            _announce()
        with keeping_interrupts():  # LLVM calls back through ctypes
            return super().compile(signature)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Like `numba.njit(cache=True)`. The cache cannot tell code with bounds checks from code without."""
    compiled = _Kernel(function, targetoptions=OPTIONS | options)
    if not numba.config.BOUNDSCHECK:
        with suppress(RuntimeError, OSError):  # neither the package nor the user's cache folder is writable
            compiled.enable_caching()
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """For a helper that a kernel calls for each element. A real call would count references to its arrays."""
    return kernel(function, forceinline=True)
