"""What `--t` and `--at` ask for, and the names of the results."""

import re

import numpy as np

from tsiwarp._cli.opening import parse_time
from tsiwarp._errors import InputError
from tsiwarp._files.sequence import Sequence
from tsiwarp._times.clock import show_time
from tsiwarp._times.names import plain
from tsiwarp._times.table import number


def _point(text: str, sequence: Sequence) -> list[float]:
    names, columns = sequence._names or ["t"], sequence.times.reshape(len(sequence), -1).T
    ranges = ", ".join(
        f"{name} ({show_time(values.min())} to {show_time(values.max())})"
        for name, values in zip(names, columns, strict=True)
    )
    given: dict[str, float] = {}
    for pair in re.split(r"[,;](?=[^,;=]*=)", text):
        name, _, value = (piece.strip() for piece in pair.partition("="))
        known = next((known for known in names if plain(known) == plain(name)), None)
        if known is None or known in given:
            raise InputError(
                f"--at names {'an unknown' if known is None else 'a repeated'} parameter, {name!r}. "
                f"The parameters are: {ranges}."
            )
        parsed = parse_time(value, sequence, f"--at {name}") if known == names[0] else number(value)
        if parsed is None:
            raise InputError(
                f"--at gives {name} as {value!r}, which is not a number. The parameters are: {ranges}."
            )
        given[known] = parsed
    if missing := [name for name in names if name not in given]:
        raise InputError(f"The query is missing {', '.join(missing)}. Give --at with each of: {ranges}.")
    return [given[name] for name in names]


def parse_queries(times: tuple[str, ...], points: tuple[str, ...], sequence: Sequence) -> np.ndarray:
    """`(Q, d)`, without repeats."""
    if sequence.times.ndim > 1 and times:
        _point(f"{(sequence._names or [''])[0]}={times[0]}", sequence)
    queries = [(parse_time(text, sequence),) for text in times] + [
        tuple(_point(text, sequence)) for text in points
    ]
    return np.array(list(dict.fromkeys(queries)))


def labels(queries: np.ndarray, sequence: Sequence) -> list[str]:
    """A piece of a file name for each query. Those of times sort, and read back as those times."""
    if names := sequence._names:
        safe = [re.sub(r"\W", "_", name) for name in names]
        return [
            "_".join(f"{name}{show_time(value)}" for name, value in zip(safe, point, strict=True))
            for point in queries
        ]
    times = queries[:, 0]
    if sequence._layout.clock:
        return ["t" + show_time(t, True).replace(":", "-") for t in times]
    texts = [
        np.format_float_positional(t, trim="-") if t == 0 or 1e-9 < abs(t) < 1e16 else repr(float(t))
        for t in times
    ]
    if sorted(text + ".z" for text in texts) != [texts[i] + ".z" for i in times.argsort()] and not any(
        "e" in text for text in texts
    ):
        parts = [text.partition(".") for text in texts]
        before, after = (max(len(part[i]) for part in parts) for i in (0, 2))
        texts = [whole.zfill(before) + f".{fraction:0<{after}}" * (after > 0) for whole, _, fraction in parts]
    return [f"t{'_' * bool(times.min() < 0)}{text}" for text in texts]
