"""Compile kernels with Numba, through a cache whose failure costs only a compile."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from tsiwarp._core.compiler import OPTIONS, Pipeline
from tsiwarp._process import keeping_interrupts

PATIENCE = 60  # seconds, for another process that compiles the same kernel


@cache
def announce() -> None:
    logging.getLogger("tsiwarp").warning("Compiling CPU kernels; this happens once for each kind of data.")


class _ForgivingCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """The base class would first import all that Numba can compile, which a kernel does not need."""
        try:
            found = self._load_overload(signature, context)
            if found and found.signature.args != tuple(signature):
                raise LookupError("Two processes have saved different kernels under one name.")
        except Exception:  # a damaged file fails in any way; an empty index lets the next save mend it
            found = None
            with suppress(OSError):
                self.flush()
        return found

    def lacks(self, signature: Any, context: Any) -> bool:
        with suppress(Exception):
            return self._cache_file.load(self._index_key(signature, context.codegen())) is None
        return True

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = _ForgivingCache(self.py_func)

    def is_missing(self, signature: Any) -> bool:
        """Whether there is a cache, and that lacks this version."""
        return isinstance(self._cache, _ForgivingCache) and self._cache.lacks(signature, self.targetctx)

    def _turn(self, seconds: float) -> Any:
        path = Path(self._cache.cache_path, f"{self.py_func.__module__}.{self.__name__}.lock")
        return filelock.FileLock(path, seconds, fallback_to_soft=False)

    def compile(self, signature: Any) -> Any:
        if self._cache.cache_path is None:
            announce()
        with keeping_interrupts(), ExitStack() as held:  # LLVM calls back through ctypes
            if self.is_missing(signature):
                announce()
                with suppress(OSError, NotImplementedError):
                    held.enter_context(self._turn(PATIENCE))
            return super().compile(signature)

    def compile_ahead(self, signature: Any) -> None:
        """Into the cache, unless another process is at it."""
        if self.is_missing(signature):
            with suppress(filelock.Timeout), self._turn(0):
                super().compile(signature)


def kernel(function: Callable[..., Any]) -> Any:
    """Like `numba.njit(cache=True)`. The cache cannot tell code with bounds checks from code without."""
    compiled = _Kernel(function, targetoptions=OPTIONS, pipeline_class=Pipeline)
    if not numba.config.BOUNDSCHECK:
        with suppress(RuntimeError, OSError):  # neither the package nor the user's cache folder is writable
            compiled.enable_caching()
    return compiled
