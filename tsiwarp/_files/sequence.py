"""The public face of a source: `read`, and the `Sequence` that it returns."""

import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from tsiwarp._files.opening import open_source
from tsiwarp._files.source import Source
from tsiwarp._files.stacking import as_one_field


class Sequence:
    """What `read` returns: `len()`, `[i]` in the file's own type, and these attributes.

    Attributes
    ----------
    times : ndarray
        Ascending; seconds since 1970 if the frames carry dates; `(N, d)` for a table of parameters.
    times_from : str
        Where the times came from, in words.
    channel_axis : int or None
        As `fit` takes it.
    shape, dtype
        Of the whole stack of frames.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._field = source, source.outline.fields[0]
        self.times, self.times_from = source.times, source.times_from

    def __repr__(self) -> str:
        return f"<tsiwarp.Sequence: shape {self.shape}, {self.dtype}, times from {self.times_from}>"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self._field.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._field.presented)

    @property
    def channel_axis(self) -> int | None:
        return self._field.stack_channel_axis

    def __len__(self) -> int:
        return len(self._source)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(list(self), dtype)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return Sequence(self._source.take(range(len(self))[index]))
        return self._field.coding.present(self._source.frames()[operator.index(index)])


def source_of(sequence: Sequence) -> Source:
    return sequence._source


def read(
    source: Any,
    *,
    times: Any = None,
    dt: float | None = None,
    t0: float | None = None,
    time_format: str | None = None,
    field: str | Iterable[str] | None = None,
    select: Mapping[str, int] | None = None,
    time_axis: str | int | None = None,
    channel_axis: int | None = None,
    palette_indices: bool = False,
    nodata: float | None = None,
    kind: str | Mapping[str, str] | None = None,
    axes: Mapping[Any, str] | None = None,
    dry: float | None = None,
) -> Sequence:
    """Open frames lazily, in the order of their times.

    Parameters
    ----------
    source : folder, glob, file or list of files
    times : numbers, or the path of a table
        One time for each frame, in the files' natural order unless the table names them.
    dt, t0 : float
        Evenly spaced times. `t0` alone shifts the times that the files give.
    time_format : str
        `strptime` codes for the clock stamps in the names, or in the table.
    field : str or list of str
        The array, variable or column to read. Several become channels, along the last axis.
    select : {axis: index}
        Picks among extra axes, such as `{"series": 1}` or `{"Z": 4}`.
    time_axis : str or int
        The axis to take as time, by name or number, if the file does not call it that.
    channel_axis : int
        For plain arrays: the axis of the whole stack that holds channels.
    palette_indices : bool
        Take a palette image's indices as the data, rather than its colours.
    nodata : float
        The value that means no data.
    kind, axes, dry
        What the fields and their axes are, as for `fit`.
    """
    found = open_source(
        source,
        times=times,
        dt=dt,
        t0=t0,
        time_format=time_format,
        field=field,
        select=select,
        time_axis=time_axis,
        channel_axis=channel_axis,
        palette_indices=palette_indices,
        nodata=nodata,
        kind=kind,
        axes=axes,
        dry=dry,
    )
    return Sequence(as_one_field(found.on_one_body()))
