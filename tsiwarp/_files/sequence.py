"""Frames that stay in their files until they are needed."""

import operator
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._errors import InputError
from tsiwarp._formats.layout import Layout
from tsiwarp._formats.part import Part, Request, reading

RECENT_BYTES = 2**26  # neighbouring windows share three of their four frames


class Sequence:
    """What `read` returns: `len()`, `[i]` in the file's own type, and these attributes.

    Attributes
    ----------
    times : ndarray
        Ascending; Unix seconds if the frames carry dates; `(N, d)` for a table of parameters.
    times_from : str
        Where the times came from, in words.
    channel_axis : int or None
        As `fit` takes it.
    shape, dtype
        Of the whole stack of frames.
    """

    def __init__(
        self,
        frames: list[tuple[Part, int]],
        layout: Layout,
        times: np.ndarray,
        times_from: str,
        inputs: list[Path],
        names: list[str] | None = None,
        request: Request | None = None,
    ) -> None:
        self._frames = frames
        self._layout = layout
        self._inputs = inputs
        self._names = names
        self._request = request
        self.times, self.times_from = times, times_from
        self._recent: dict[tuple[Part, int], np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_recent": {}}

    def __repr__(self) -> str:
        return f"<tsiwarp.Sequence: shape {self.shape}, {self.dtype}, times from {self.times_from}>"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self._layout.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._layout.dtype)

    @property
    def channel_axis(self) -> int | None:
        axis = self._layout.channel_axis
        return None if axis is None else -1 if axis == len(self._layout.shape) - 1 else axis + 1

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(list(self), dtype)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return self._take(list(range(len(self))[index]))
        key = part, position = self._frames[operator.index(index)]
        if (frame := self._recent.get(key)) is None:
            with reading(part.path):
                frame = part.load(position)
            if frame.shape != part.layout.shape:
                raise InputError(
                    f"{self._label(index)} has shape {frame.shape}, "
                    f"but its header gave {part.layout.shape}. Replace the file."
                )
            frame = self._recent[key] = _conform(frame, part.layout, self._layout)
            for old in list(self._recent)[: -min(8, RECENT_BYTES // frame.nbytes) or None]:
                self._recent.pop(old, None)
        return frame.copy()

    def _take(self, indices: list[int]) -> "Sequence":
        frames = [self._frames[i] for i in indices]
        inputs = self._inputs if len(indices) > 8 else list({part.path for part, _ in frames})
        taken = Sequence(
            frames, self._layout, self.times[indices], self.times_from, inputs, self._names, self._request
        )
        taken._recent = self._recent
        return taken

    def _label(self, index: int) -> str:
        part, position = self._frames[index]
        return part.name if part.count == 1 else f"{part.name}[{position}]"

    def _identity(self) -> list[object]:
        """Changes when a file, or the way it is read, does."""
        states = {part.path: part.path.stat() for part, _ in self._frames}
        files = [
            (str(path), state.st_size, state.st_mtime_ns, state.st_ctime_ns) for path, state in states.items()
        ]
        return [files, self._request, [(part.name, position) for part, position in self._frames]]


def _conform(frame: np.ndarray, own: Layout, common: Layout) -> np.ndarray:
    """Crop a picture to the common size, and give it the common channels."""
    frame = frame.astype(common.dtype, copy=False)
    if frame.shape != common.shape:
        planes = np.atleast_3d(frame[: common.shape[0], : common.shape[1]])
        colours = planes[..., : own.channels - own.alpha]
        layers = [np.broadcast_to(colours, (*common.shape[:2], common.channels - common.alpha))]
        if common.alpha:
            opaque = np.iinfo(frame.dtype).max if frame.dtype.kind in "ui" else 1
            layers.append(planes[..., -1:] if own.alpha else np.full_like(planes[..., :1], opaque))
        frame = np.concatenate(layers, -1).reshape(common.shape)
    return np.ascontiguousarray(frame)
