"""`read`: from a source and its options to a sequence."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._errors import InputError, warn
from tsiwarp._files.discovery import find_files, one_series, table_beside
from tsiwarp._files.sequence import Sequence
from tsiwarp._formats.layout import Layout, check_size
from tsiwarp._formats.part import Part, Request
from tsiwarp._formats.registry import TEXT_SUFFIXES, open_file
from tsiwarp._times.clock import show_time
from tsiwarp._times.listing import Listing, as_listing, listed_files, own_times
from tsiwarp._times.names import Timing, plain, times_in_names

TRIM = 4  # rows or columns by which plots saved with tight bounding boxes may differ


def read(
    source: Any,
    *,
    times: Any = None,
    dt: float | None = None,
    t0: float | None = None,
    time_format: str | None = None,
    field: str | None = None,
    select: Mapping[str, int] | None = None,
    time_axis: str | None = None,
    channel_axis: int | None = None,
    palette_indices: bool = False,
    nodata: float | None = None,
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
    field : str
        The array of an HDF5, NetCDF, `.npz` or VTK file, or the column of text frames.
    select : {axis: index}
        Picks among extra axes, such as `{"series": 1}` or `{"Z": 4}`.
    time_axis : str
        The axis of a TIFF or NetCDF file to take as time, if the file does not call it that.
    channel_axis : int
        For plain arrays: the axis of the whole stack that holds channels.
    palette_indices : bool
        Take a palette image's indices as the data, rather than its colours.
    nodata : float
        The value that means no data.
    """
    if times is not None and (dt is not None or t0 is not None):
        raise InputError("--times and --dt or --t0 both set the times. Give one of them.")
    if dt is not None and time_format:
        raise InputError("--dt and --time-format both set the times. Give one of them.")
    if (dt is not None and not (isfinite(dt) and dt > 0)) or (t0 is not None and not isfinite(t0)):
        raise InputError("--dt must be a positive number, and --t0 a finite one.")
    files, found = find_files(source)
    listing = _listing(times, time_format, files) if dt is None else None
    if listing and listing.files:
        files, listing = _named_by(listing, files)
    elif found:
        files = one_series(
            [file for file in files if not (listing and listing.path and file.samefile(listing.path))]
        )
    request = Request(field, select, time_axis, palette_indices, len(files) == 1, time_format)
    parts = [part for file in files for part in open_file(file, request)]
    if not (listing and listing.files):
        theirs = [part for part in parts if not part.ours]
        parts = theirs if found and len(theirs) > 1 else parts
        if listing or dt is not None:
            parts = _in_order(parts, found, times is not None)
    layout = _common_layout(parts).with_channel_axis(channel_axis)
    check_size(str(source), sum(part.count for part in parts), layout)
    _check_options(parts, layout, request, nodata)
    frames = [(part, i) for part in parts for i in range(part.count)]
    timing = _timing(parts, listing, dt, t0, time_format)
    order = np.lexsort(timing.values.reshape(len(frames), -1).T[::-1])
    layout = replace(layout, clock=timing.clock, nodata=nodata)
    inputs = [*files, *([listing.path] if listing and listing.path else [])]
    names = listing.titles if listing and timing.values.ndim > 1 else None
    sequence = Sequence(
        [frames[i] for i in order], layout, timing.values[order], timing.source, inputs, names, request
    )
    _check_distinct(sequence)
    return sequence


def _listing(times: Any, form: str | None, files: list[Path]) -> Listing | None:
    """--time-format describes a table's dates if it fits them; otherwise it outranks one that was found."""
    table = table_beside(files) if times is None else times
    if table is None:
        return None
    try:
        listing = as_listing(table, form, {plain(file.stem) for file in files})
    except InputError:
        if form and times is None:
            return None
        raise
    return None if times is None and listing.files and len(files) == 1 < len(listing.files) else listing


def _named_by(listing: Listing, files: list[Path]) -> tuple[list[Path], Listing]:
    """The files that the table names, and their rows."""
    if not (chosen := listed_files(listing, files)):
        raise InputError(f"{listing.path} names none of these frames. Add them, or give --times or --dt.")
    kinds = {file.suffix.lower() for file in chosen}
    if rest := sorted(
        {file.name for file in set(files) - set(chosen) - {listing.path} if file.suffix.lower() in kinds}
    ):
        warn(
            f"Left out {', '.join(rest[:5])}{', ...' * (len(rest) > 5)}: "
            f"{listing.path} gives no time for them."
        )
    return list(chosen), listing._replace(values=listing.values[list(chosen.values())])


def _in_order(parts: list[Part], found: bool, times_given: bool) -> list[Part]:
    """Sort by the numbers in the names. Natural order puts 3.5 before 3.25, and a shell f10 before f2."""
    try:
        timing = times_in_names([part.stem for part in parts], quiet=True)
    except InputError:
        timing = None
    ordered = [parts[i] for i in timing.values.argsort(kind="stable")] if timing else parts
    if found or ordered == parts:
        return ordered
    names = [part.name for part in parts]
    if names not in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", plain(name)))):
        return parts  # an order that someone chose
    if times_given:
        warn(
            f"The times go with the files as listed ({', '.join(names[:4])}, ...), "
            "which is not the order of their numbers. If a shell listed them, quote the glob."
        )
    return parts if times_given else ordered


def _timing(
    parts: list[Part], listing: Listing | None, dt: float | None, t0: float | None, form: str | None
) -> Timing:
    count = sum(part.count for part in parts)
    if dt is not None:
        return Timing(np.array([float(f"{(t0 or 0) + dt * i:.16g}") for i in range(count)]), "--dt and --t0")
    if listing:
        origin = "--times" if listing.path is None else f"the table {listing.path.name}"
        if len(listing.values) != count:
            raise InputError(
                f"There are {count} frames, but {listing.path or origin} gives {len(listing.values)} times. "
                "Give one for each frame."
            )
        timing = Timing(
            listing.values[:, 0] if listing.values.shape[1] == 1 else listing.values, origin, listing.clock
        )
    else:
        timing = own_times(parts, form)
    if t0 is None:
        return timing
    if timing.values.ndim > 1:
        raise InputError("--t0 does not apply to a table of several parameters. Leave it out.")
    return Timing(timing.values - timing.values.min() + t0, f"{timing.source}, shifted by --t0")


def _common_layout(parts: list[Part]) -> Layout:
    """Pictures may differ in a few rows and in whether they have colour or alpha; nothing else may."""
    layouts = [part.layout for part in parts]
    usual = layouts[
        [layout.spatial for layout in layouts].index(
            Counter(layout.spatial for layout in layouts).most_common(1)[0][0]
        )
    ]
    dtype = Counter(layout.dtype for layout in layouts).most_common(1)[0][0]
    pictures = all(
        layout.certain and len(layout.spatial) == 2 and layout.channels - layout.alpha in (1, 3)
        for layout in layouts
    )
    floats = all(layout.dtype.startswith("float") or not layout.certain for layout in layouts)
    for part, layout in zip(parts, layouts, strict=True):
        near = pictures and all(
            abs(a - b) <= min(TRIM, max(2, b // 16))
            for a, b in zip(layout.spatial, usual.spatial, strict=True)
        )
        if layout.shape != usual.shape and not near:
            raise InputError(
                f"{part.name} has shape {layout.shape}, but the other frames have {usual.shape}. "
                "Resize it or move it away."
            )
        if layout.dtype != dtype and not floats:
            raise InputError(
                f"{part.name} holds {layout.dtype}, but the other frames hold {dtype}, "
                "so their units differ. Convert it or move it away."
            )
    usual = replace(usual, dtype=np.result_type(*{layout.dtype for layout in layouts}).name)
    if not pictures or len({layout.shape for layout in layouts}) == 1:
        return usual
    sizes = sorted({layout.spatial for layout in layouts})
    height, width = map(min, zip(*sizes, strict=True))
    if len(sizes) > 1:
        listed = ", ".join(f"{w}x{h}" for h, w in sizes)
        warn(
            f"The frames differ in size ({listed}), so all are cropped to {width}x{height}, "
            "from the top left."
        )
    alpha = any(layout.alpha for layout in layouts)
    channels = max(layout.channels - layout.alpha for layout in layouts) + alpha
    return replace(
        usual,
        shape=(height, width, channels)[: 2 + (channels > 1)],
        channel_axis=2 if channels > 1 else None,
        alpha=alpha,
    )


def _check_options(parts: list[Part], layout: Layout, request: Request, nodata: float | None) -> None:
    if request.palette_indices and (odd := next((part for part in parts if part.layout.channels > 1), None)):
        raise InputError(f"{odd.name} has no palette, so --palette-indices does not apply. Leave it out.")
    if nodata is not None and parts[0].paletted and layout.channels > 1:
        raise InputError(
            f"{parts[0].name} is a palette image, and is read as colours. "
            "Add --palette-indices to make --nodata an index."
        )
    if (
        nodata is not None
        and layout.dtype[0] in "ui"
        and not (np.iinfo(layout.dtype).min <= nodata <= np.iinfo(layout.dtype).max and nodata % 1 == 0)
    ):
        raise InputError(
            f"--nodata {nodata:g} cannot occur in frames of {layout.dtype}. Give one of their values."
        )
    if parts[0].path.suffix.lower() in TEXT_SUFFIXES:
        for part in parts:
            if not np.array_equal(part.extras.get("x", ()), parts[0].extras.get("x", ())):
                raise InputError(
                    f"The first columns of {parts[0].name} and {part.name} differ, "
                    "so they are not one grid. Resample them, or pick a column with --field."
                )


def _check_distinct(sequence: Sequence) -> None:
    times = sequence.times.reshape(len(sequence), -1)
    for i in np.flatnonzero((np.diff(times, axis=0) == 0).all(1))[:1].tolist():
        shown = ", ".join(show_time(t, sequence._layout.clock) for t in times[i])
        raise InputError(
            f"{sequence._label(i)} and {sequence._label(i + 1)} have equal times, {shown}, "
            f"from {sequence.times_from}. Each frame needs its own: remove one, choose files with a glob, "
            "or give --times or --dt."
        )
