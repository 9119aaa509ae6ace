"""From a command's options to a sequence, a model and an executor."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._cli.console import note
from tsiwarp._cli.options import FITTING, READING
from tsiwarp._errors import InputError, warn
from tsiwarp._files.atomic import check_target
from tsiwarp._files.repeats import affordable_repeats, without_repeats
from tsiwarp._files.sequence import Sequence
from tsiwarp._files.sources import read
from tsiwarp._formats.part import Request, reading, require
from tsiwarp._formats.registry import open_file
from tsiwarp._times.clock import parse_formatted, parse_moment, show_time
from tsiwarp._times.table import number

Options = dict[str, Any]
MODEL_SUFFIX = ".safetensors"
CONNECT_SECONDS = 15


def is_model(options: Options) -> bool:
    return len(options["source"]) == 1 and Path(options["source"][0]).suffix.lower() == MODEL_SUFFIX


def listed(values: list[str]) -> str:
    return ", ".join(values if len(values) <= 9 else [*values[:4], "...", *values[-2:]])


def describe_times(sequence: Sequence) -> str:
    if sequence.times.ndim == 1:
        return listed(
            [
                show_time(t, sequence._layout.clock)
                for t in (sequence.times if len(sequence) < 20 else sequence.times[np.r_[:9, -9:0]])
            ]
        )
    axes = zip(sequence._names or [], sequence.times.T, strict=True)
    return "; ".join(f"{name} = {listed([show_time(t) for t in np.unique(values)])}" for name, values in axes)


def open_sequence(options: Options) -> Sequence:
    """The frames, or those inside a saved model, which then stands in `options["model"]`."""
    if is_model(options):
        from tsiwarp._model.api import load

        for name in (*READING, *FITTING, "drop_repeats"):
            if options.get(name) is not None and options.get(name) is not False:
                raise InputError(
                    "A saved model has its frames and settings fixed, "
                    f"so --{name.replace('_', '-')} cannot apply. Leave it out, or fit again."
                )
        options["model"] = load(options["source"][0], device=options.get("device"))
        return options["model"]._engine.frames
    sequence = read(options["source"], **{name: options[name] for name in READING})
    if options["drop_repeats"]:
        count, sequence, options["all_times"] = len(sequence), without_repeats(sequence), sequence.times
        note(f"Dropped {count - len(sequence)} repeated frames.")
    return sequence


def announce(sequence: Sequence) -> None:
    note(f"{len(sequence)} frames, with times from {sequence.times_from}: {describe_times(sequence)}")


def warn_of_repeats(sequence: Sequence, options: Options) -> list[int] | None:
    repeats = [] if options["drop_repeats"] else affordable_repeats(sequence)
    if repeats:
        warn(
            f"{len(repeats)} repeated frames show the same as the one before "
            f"({listed([sequence._label(i) for i in repeats])}), so motion will stutter there. "
            "If they are not real, pass --drop-repeats."
        )
    return repeats


def parse_time(text: str, sequence: Sequence, option: str = "--t") -> float:
    """A number or, if the frames have them, a date and time."""
    first, form = float(sequence.times.flat[0]), sequence._request and sequence._request.time_format
    if form and (stamped := parse_formatted(text, form)) is not None:
        return stamped
    moment, value = parse_moment(text, first), number(text)
    if (
        sequence._layout.clock
        and moment is not None
        and (value is None or abs(moment - first) < abs(value - first))
    ):
        return moment
    if value is None or not np.isfinite(value):
        wanted = f"a date and time such as {show_time(first, True)}" if sequence._layout.clock else "a number"
        raise InputError(
            f"{option} {text!r} is not a time of these frames. "
            f"Give {wanted}; they have {describe_times(sequence)}."
        )
    return value


def _mask(text: str, sequence: Sequence) -> np.ndarray:
    path = Path(text)
    if not path.is_file():
        raise InputError(f"There is no mask file {path}. Check the path.")
    part = open_file(path, Request(alone=False))[0]
    with reading(path):
        values = part.load(0) != 0
    sequence._inputs.append(path)
    if part.layout.channel_axis is None:
        return values
    planes = np.moveaxis(values, part.layout.channel_axis, 0)
    if part.layout.alpha and not planes[-1].all():  # drawn on a transparent sheet
        return planes[-1]
    return planes[: len(planes) - part.layout.alpha].any(0)


def open_model(sequence: Sequence, options: Options) -> Any:
    if "model" in options:
        return options["model"]
    if len(sequence) < 2:
        raise InputError(
            f"Interpolation needs at least two frames, but {' '.join(options['source'])} has only one. "
            "Add frames."
        )
    from tsiwarp._model.api import fit

    chosen = {name: options[name] for name in (*FITTING, "device") if options[name] is not None}
    if "boundary" in chosen:
        entries = [
            entry.strip().split(":") if ":" in entry else entry.strip()
            for entry in chosen["boundary"].split(",")
        ]
        chosen["boundary"] = entries[0] if len(entries) == 1 and isinstance(entries[0], str) else entries
    if "mask" in chosen:
        chosen["mask"] = _mask(chosen["mask"], sequence)
    if "snapshots" in chosen:
        chosen["snapshots"] = [
            parse_time(text, sequence, "--snapshots") for text in chosen["snapshots"].split(",")
        ]
    if "degree" in chosen:
        chosen["degree"] = [
            int(text) if text.strip().isdecimal() else text for text in chosen["degree"].split(",")
        ]
    return fit(sequence, **chosen)


def check_targets(targets: list[Path], sequence: Sequence) -> None:
    if len({target.resolve() for target in targets}) < len(targets):
        raise InputError("Two results would be written to the same file. Give each its own name.")
    for target in targets:
        check_target(target, sequence._inputs)


@contextmanager
def executor(options: Options) -> Iterator[Any]:
    if not (address := options["scheduler"]):
        yield None
        return
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check --scheduler."
        ) from None
    with client:
        if not client.nthreads():
            note("The cluster has no workers yet; waiting for them.")
        yield client
