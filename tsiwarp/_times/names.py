"""Find the frames' times in their names."""

import re
import unicodedata
from math import isfinite
from typing import NamedTuple

import numpy as np

from tsiwarp._errors import InputError, warn
from tsiwarp._times.calendar import REAL, Clock
from tsiwarp._times.stamps import DAY, STAMP, find_stamp

NUMBER = re.compile(r"([-+\u2212]?)(\d+(?:[.,]\d+|p\d+(?!\d|[.,]\d))?(?:[eE][-+]?\d{1,3}(?!\d))?)", re.ASCII)
TIME_LABEL = re.compile(r"(?:^|[^a-z])(?:t|time)[-_= ]?$")


class Timing(NamedTuple):
    values: np.ndarray
    source: str
    clock: Clock = Clock()


def plain(name: str) -> str:
    """A name without its differences in case and in how accents are encoded."""
    return unicodedata.normalize("NFC", name).casefold()


def natural_key(name: str) -> list[str | int]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split("([0-9]+)", plain(name)))]


def pattern(name: str) -> str:
    """What names of one series share: all but their numbers and the punctuation among those."""
    return re.sub(r"[-_ .]*#[-_ .#]*", "#", NUMBER.sub("#", plain(name)))


def _value(name: str, match: re.Match[str], signed: bool) -> float:
    value = float(re.sub("[,p]", ".", match[2]))
    if not isfinite(value):
        raise InputError(
            f"The number in {name} is too large for a time. Give the times with --times or --dt."
        )
    return -value if signed and match[1] in ("-", "\u2212") else value


def _column(names: list[str], matches: list[re.Match[str]]) -> np.ndarray:
    """A hyphen that every name has, straight after a word or a number, is no minus sign."""
    joined = all(match[1] == "-" and match.string[: match.start()][-1:].isalnum() for match in matches)
    return np.array([_value(name, match, not joined) for name, match in zip(names, matches, strict=True)])


def _stamps(names: list[str]) -> np.ndarray | None:
    if not all(STAMP.search(name) for name in names):
        return None
    stamps = [find_stamp(name) for name in names]
    if None in stamps or len(set(stamps)) < len(stamps):
        return None
    values = np.array(stamps, float)
    gaps = np.diff(np.sort(values))
    counter = values.max() - values.min() // DAY * DAY < 3600 and set(gaps) in ({1}, {60})
    undivided = all(re.search(r"[-_ ]00\d+(?!.*\d)", name) for name in names)
    return None if counter and undivided else values  # 20240501_0007 is a date and a frame number


def _warn_of_clock(values: np.ndarray, texts: list[str]) -> None:
    digits = len(texts[0])
    if digits < 4 or not all(text.isdigit() and len(text) == digits for text in texts):
        return
    ordered = np.sort(values)
    gaps, rolls_over = np.diff(ordered), np.diff(ordered // 100) > 0
    if (ordered % 100 >= 60).any() or not rolls_over.any() or not (ordered % 100).any():
        return
    if len(gaps) == 1 or len(set(gaps)) > 1:
        i = int(rolls_over.argmax())
        warn(
            "The numbers in the names look like clock times, but are read as plain numbers: "
            f"{ordered[i]:.0f} to "
            f"{ordered[i + 1]:.0f} is a gap of {gaps[i]:.0f}. If they are clock times, "
            "say so with --time-format, such as "
            f"{'%H%M' if digits == 4 else '%H%M%S' if digits == 6 else '%y%m%d%H%M'}."
        )


def _merit(column: tuple[list[re.Match[str]], np.ndarray]) -> tuple[bool, bool]:
    """A number labelled as a time outranks one with fractions, and that a plain counter."""
    first = column[0][0]
    return bool(TIME_LABEL.search(first.string[: first.start()].lower())), bool((column[1] % 1).any())


def times_in_names(names: list[str], quiet: bool = False) -> Timing | None:
    """The times, in the order of `names` (which have no suffixes), or None if no number varies."""
    if (stamps := _stamps(names)) is not None:
        return Timing(stamps, "the date and time in the file names", REAL)
    found = [list(NUMBER.finditer(name)) for name in names]
    counts = {len(matches) for matches in found}
    if len(counts) > 1 and 0 not in counts:
        odd = next(name for name, matches in zip(names, found, strict=True) if len(matches) != len(found[0]))
        raise InputError(
            f"The names {names[0]} and {odd} hold different counts of numbers. "
            "Give the times with --times or --dt."
        )
    if 0 in counts:
        return None
    columns = [(list(matches), _column(names, list(matches))) for matches in zip(*found, strict=True)]
    varying = [(matches, values) for matches, values in columns if np.ptp(values) > 0]
    if not varying:
        return (
            Timing(max(columns[::-1], key=_merit)[1], "the number in the file names")
            if len({pattern(name) for name in names}) == 1
            else None
        )
    matches, values = max(varying, key=_merit)
    order = values.argsort()
    if len(varying) > 1 and not all((np.diff(other[order]) > 0).all() for _, other in varying):
        raise InputError(
            f"Several numbers vary apart among names such as {names[0]} and {names[-1]}, "
            "so the time is ambiguous. "
            "Pick one series with a glob, give the times with --times or --dt, "
            "or read a clock with --time-format."
        )
    if not quiet:
        _warn_of_clock(values, [match[2] for match in matches])
    which = f" ({matches[0][2]} in {names[0]})" if len(varying) > 1 else ""
    return Timing(values, f"the number in the file names{which}")
