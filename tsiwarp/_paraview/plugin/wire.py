"""Messages between the plugin and its worker: JSON, and then the bytes of the arrays in it."""

from __future__ import annotations

import json
import struct
from typing import IO, Any

import numpy as np

GREETING = b"tsiwarp worker, protocol "
PROTOCOL = b"1\n"  # raise it when the messages change, as users keep their plugin files
LENGTH = struct.Struct("<Q")
Message = dict[str, Any]


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def send(pipe: IO[bytes], message: Message) -> None:
    """The pipe has no buffer, so it may take only a part at a time."""
    arrays = []

    def set_aside(array: np.ndarray) -> Message:
        arrays.append(np.ascontiguousarray(array))
        return {"dtype": array.dtype.str, "shape": array.shape}

    header = json.dumps(message, default=set_aside).encode()
    for rest in (memoryview(LENGTH.pack(len(header)) + header), *map(_bytes_of, arrays)):
        while rest:
            rest = rest[pipe.write(rest) :]


def _fill(pipe: Any, rest: memoryview) -> None:
    while rest:
        if not (count := pipe.readinto(rest)):
            raise EOFError
        rest = rest[count:]


def receive(pipe: IO[bytes]) -> Message:
    def with_arrays(entry: Message) -> Any:
        if entry.keys() != {"dtype", "shape"}:
            return entry
        _fill(pipe, _bytes_of(array := np.empty(entry["shape"], entry["dtype"])))
        return array

    _fill(pipe, length := memoryview(bytearray(LENGTH.size)))
    _fill(pipe, memoryview(header := bytearray(LENGTH.unpack(length)[0])))
    message: Message = json.loads(header, object_hook=with_arrays)
    return message
