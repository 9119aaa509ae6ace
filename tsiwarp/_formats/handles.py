"""Files that stay open between reads, and locks for the libraries that are not safe on threads."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from tsiwarp._process import PerProcess

# netCDF-C, ecCodes and the HDF5 inside netCDF4, h5py and VTK keep global state. h5py guards only its
# own calls, but may share one HDF5 with the others, so all of them take this one lock.
library_lock = PerProcess(threading.RLock)


def _open(opener: Callable[..., Any], arguments: tuple[Hashable, ...], *state: int) -> tuple[Any, Any]:
    return opener(*arguments), threading.Lock()


_handles = PerProcess(lambda: lru_cache(4)(_open))


@contextmanager
def kept_open(opener: Callable[..., Any], path: Path, *more: Hashable) -> Iterator[Any]:
    """`opener(path, *more)`, for one thread at a time. Finding a frame in it anew would be slow."""
    status = path.stat()
    handle, lock = _handles()(opener, (path, *more), status.st_mtime_ns, status.st_size, status.st_ino)
    with lock:
        yield handle
