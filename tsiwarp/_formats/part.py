"""What a format's reader reports about a file, and what it is asked."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._errors import InputError
from tsiwarp._formats.layout import Layout

SOFTWARE = "tsiwarp"  # marks the files that we write


@dataclass(frozen=True)
class Request:
    """The options of `read` that concern single files."""

    field: str | None = None
    select: Mapping[str, int] | None = None
    time_axis: str | None = None
    palette_indices: bool = False
    alone: bool = True  # the file is the whole sequence, so an unlabelled first axis is time
    time_format: str | None = None


@dataclass(frozen=True, eq=False)
class Part:
    """Frames that one file holds. `load(i)` reads one, and can be sent to a worker."""

    path: Path
    name: str  # times are looked for in this
    count: int
    layout: Layout
    load: Callable[[int], np.ndarray]
    times: np.ndarray | None = None
    times_from: str = ""
    ours: bool = False  # tsiwarp wrote it
    paletted: bool = False
    lossy: bool = False
    playback: bool = False  # its times are the seconds of a movie
    extras: dict[str, Any] = field(default_factory=dict)  # what its format's writer needs to write its like

    @property
    def stem(self) -> str:
        return self.name.removesuffix(self.path.suffix)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Decoders fail in many ways on a broken file; all of them are bad input."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {path}: it is corrupt or unreadable ({error}). Replace it or move it away."
        ) from error


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This needs the package {module.split('.')[0]}, from the extra tsiwarp[{extra}]. "
            f'In a checkout of tsiwarp, run: pip install ".[{extra}]"'
        ) from None


@lru_cache(4)
def _handle(opener: Callable[[Path], Any], path: Path, *state: int) -> tuple[Any, threading.Lock]:
    return opener(path), threading.Lock()


@contextmanager
def kept_open(opener: Callable[[Path], Any], path: Path) -> Iterator[Any]:
    """A file that stays open between reads, because finding a frame in it anew would be slow."""
    status = path.stat()
    handle, lock = _handle(opener, path, status.st_mtime_ns, status.st_size, status.st_ino, os.getpid())
    with lock:
        yield handle


def choose_field(path: Path, names: list[str], wanted: str | None) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError(f"{path} holds no array of frames. Check the file.")
    cause = f"has no field {wanted!r}" if wanted else "holds several fields"
    raise InputError(f"{path} {cause}. Choose with --field: {', '.join(names[:30])}.")


def selection(path: Path, sizes: Mapping[str, int], request: Request) -> dict[str, int]:
    """The requested index along each of the file's named axes."""
    chosen, known = {}, {name.lower(): name for name in sizes}
    for name, index in (request.select or {}).items():
        if name.lower() not in known or not 0 <= index < sizes[known[name.lower()]]:
            ranges = ", ".join(f"{axis}=0..{size - 1}" for axis, size in sizes.items()) or "none"
            raise InputError(f"--select {name}={index} does not fit {path}. Its axes are: {ranges}.")
        chosen[known[name.lower()]] = index
    return chosen
