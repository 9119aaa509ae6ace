"""Dates and times of day in names and typed text, as Unix seconds. A stamp without a zone counts as UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from tsiwarp._errors import InputError

DAY = 86400
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_./]?)(\d\d)\2(\d\d)"
    r"(?:(?:[T_. -]|\sat\s)?(\d\d)(?:[-_:.h]?(\d\d)(?:[-_:.m]?(\d\d)(?:[.,_](\d{1,9})|(\d{3}))?)?)?)?(?!\d)"
)
_DIRECTIVES = {"Y": r"\d{4}", "j": r"\d{3}", "f": r"\d{1,6}", "z": r"(?:Z|[+-]\d\d:?\d\d)", "%": "%"}


def to_seconds(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH).total_seconds()


def array_seconds(values: np.ndarray) -> np.ndarray:
    """NumPy's dates or durations, in seconds."""
    zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
    return (values - zero) / np.timedelta64(1, "s")


def find_stamp(text: str) -> float | None:
    """The last ISO-like stamp in a name, such as 2024-05-01T15-55 or 202405011555."""
    for match in reversed(list(STAMP.finditer(text))):
        year, _, month, day, hour, minute, second, fraction, millis = match.groups("")
        with suppress(ValueError):
            moment = datetime(
                int(year), int(month), int(day), int(hour or 0), int(minute or 0), int(second or 0)
            )
            return to_seconds(moment) + float(f"0.{fraction or millis}0")
    return None


def parse_formatted(text: str, form: str) -> float | None:
    """`text` by the `strptime` pattern `form`. Without a year it counts from 1970, but may be a leap day."""
    with suppress(ValueError, re.error):
        if re.search("%[Yy]", form):
            return to_seconds(datetime.strptime(text, form))
        return to_seconds(datetime.strptime(f"1972 {text}", f"%Y {form}")) - 730 * DAY
    return None


def find_formatted(text: str, form: str) -> float:
    """The time in the longest, and then the last, piece of `text` that matches `form`."""

    def directive(piece: str) -> str:
        if not piece.startswith("%"):
            return re.escape(piece)
        return r"[^\W\d_]+" if piece[-1] in "aAbBpZ" else _DIRECTIVES.get(piece[-1], r"\d\d?")

    pattern = "".join(map(directive, re.findall("%.?|[^%]+", form)))
    found = [match[1] for match in re.finditer(rf"(?<!\d)(?=({pattern})(?!\d))", text)]
    for candidate in sorted(found, key=len)[::-1]:
        if (moment := parse_formatted(candidate, form)) is not None:
            return moment
    raise InputError(
        f"{text!r} holds no time of the form {form!r}. "
        "Correct --time-format, which takes strptime codes such as %Y%m%d_%H%M."
    )


def parse_moment(text: str, day: float = 0.0) -> float | None:
    """A typed date and time, or a time of day on the date of `day`; None if it is neither."""
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})\b", r"\3-\2-\1", text.strip())  # with dots, the day is first
    if match := re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?", text):
        hour, minute, second = match.groups("0")
        return day // DAY * DAY + 3600 * int(hour) + 60 * int(minute) + float(second.replace(",", "."))
    with suppress(ValueError):
        return to_seconds(datetime.fromisoformat(text))
    return find_stamp(text) if STAMP.fullmatch(text) else None
