"""Write files so that a final name never holds half of one, and never an input."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex

import numpy as np

from tsiwarp import __version__
from tsiwarp._errors import InputError


def check_target(target: Path, inputs: Iterable[Path]) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder, but one file is to be written. Give a file name.")
    if blocker := next(
        (parent for parent in target.parents if parent.exists() and not parent.is_dir()), None
    ):
        raise InputError(f"Cannot write {target}, because {blocker} is a file. Choose another name.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not an ordinary file. Choose another name.")
    if target.exists() and any(file.exists() and target.samefile(file) for file in inputs):
        raise InputError(f"{target} is an input, and inputs are never overwritten. Choose another name.")


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A hidden file beside `target`, which takes its name only if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".tsiwarp-{token_hex(6)}.part")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(
            f"Cannot write {target}: {error.strerror or error}. Check the free space and the permissions."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)


def fingerprint(*parts: object) -> str:
    """Sixteen hex digits that change when any of the parts, or tsiwarp's version, does."""
    digest = hashlib.sha256(__version__.encode())
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode(errors="replace"))
    return digest.hexdigest()[:16]
