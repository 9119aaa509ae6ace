"""What `--t` and `--at` ask for."""

import re

import numpy as np

from tsiwarp._cli.opening import parse_time
from tsiwarp._errors import InputError
from tsiwarp._files.source import Source
from tsiwarp._times.calendar import show_number
from tsiwarp._times.names import plain
from tsiwarp._times.table import number


def _point(text: str, source: Source) -> list[float]:
    names, columns = source.names or ["t"], source.times.reshape(len(source), -1).T
    ranges = ", ".join(
        f"{name} ({show_number(values.min())} to {show_number(values.max())})"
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
        parsed = parse_time(value, source, f"--at {name}") if known == names[0] else number(value)
        if parsed is None:
            raise InputError(
                f"--at gives {name} as {value!r}, which is not a number. The parameters are: {ranges}."
            )
        given[known] = parsed
    if missing := [name for name in names if name not in given]:
        raise InputError(f"The query is missing {', '.join(missing)}. Give --at with each of: {ranges}.")
    return [given[name] for name in names]


def parse_queries(times: tuple[str, ...], points: tuple[str, ...], source: Source) -> np.ndarray:
    """`(Q, d)`, without repeats."""
    if source.times.ndim > 1 and times:
        _point(f"{(source.names or [''])[0]}={times[0]}", source)
    queries = [(parse_time(text, source),) for text in times] + [
        tuple(_point(text, source)) for text in points
    ]
    return np.array(list(dict.fromkeys(queries)))
