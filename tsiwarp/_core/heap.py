"""Hand freed memory back to the system while working on large frames."""

import ctypes
from contextlib import suppress

from torch import Tensor

WORTH_IT = 2**23  # elements


def release(after: Tensor) -> None:
    """glibc keeps freed blocks under 32 MiB, such as a 4K plane, until they add up to gigabytes."""
    if after.numel() > WORTH_IT:
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
