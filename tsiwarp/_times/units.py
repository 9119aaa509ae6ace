"""Units of time: durations as microscopes and CF name them, and CF's `UNIT since DATE`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from math import floor

import numpy as np

from tsiwarp._errors import require
from tsiwarp._times.calendar import REAL, Clock
from tsiwarp._times.stamps import DAY

_SYMBOLS = "y z a f p n u m c d da h k M G T P E Z Y"
_WORDS = "yocto zepto atto femto pico nano micro milli centi deci deca hecto kilo"
_POWERS = [*range(-24, -2, 3), -2, -1, 1, 2, *range(3, 25, 3)]
_PREFIXES = {
    prefix: 10.0**power
    for prefixes in (_SYMBOLS, _WORDS)
    for prefix, power in zip(prefixes.split(), _POWERS, strict=False)
} | {"": 1.0}
_LONGER = {
    r"min(ute)?s?": 60,
    r"h|hrs?|hours?": 3600,
    r"d|days?": DAY,
    r"weeks?": 7 * DAY,
    r"common_years?": 365 * DAY,
}
_MONTHS = {r"(calendar_)?mon(th)?s?": 1, r"(calendar_)?(years?|yrs?)": 12}


def _look_up(table: dict[str, int], unit: str) -> int | None:
    return next((value for pattern, value in table.items() if re.fullmatch(pattern, unit.lower())), None)


def duration(unit: str) -> float | None:
    """The seconds in a unit, or None if it is not one of fixed length."""
    unit = re.sub(r"\\u00b5|\xb5|\u03bc", "u", unit.strip(), flags=re.IGNORECASE)
    for form in (unit, unit.lower()):
        if (match := re.fullmatch(r"(\w*?)(s|secs?|seconds?)", form)) and match[1] in _PREFIXES:
            return _PREFIXES[match[1]]
    return _look_up(_LONGER, unit)


@dataclass(frozen=True)
class TimeCoding:
    """Between a time coordinate's numbers and seconds. Months and years are the calendar's own."""

    clock: Clock = Clock()  # noqa: RUF009 (it is frozen)
    step: float = 1.0  # seconds in a unit
    months: int = 0  # or months in it
    epoch: float = 0.0
    digits: bool = False  # CDO's days as YYYYMMDD.fraction

    @classmethod
    def of(cls, units: str, calendar: str = "") -> "TimeCoding | None":
        """None if the units are not known."""
        clock = Clock.of(calendar.strip())
        if units.startswith("day as %Y%m%d") and clock.dated:
            return cls(clock, digits=True)
        unit, *since = re.split(r"\s+(?:since|after|from)\s+", units.strip(), maxsplit=1, flags=re.IGNORECASE)
        step, months = duration(unit), _look_up(_MONTHS, unit)
        if not since or not clock.dated:
            return None if step is None else cls(step=step)
        epoch = _epoch(since[0], clock, calendar.lower())
        return None if epoch is None or not (step or months) else cls(clock, step or 1, months or 0, epoch)

    def _after_months(self, count: int) -> float:
        start = self.clock.date(self.epoch)
        year, month = divmod(12 * start.year + start.month - 1 + count * self.months, 12)
        return (
            self.clock.seconds(year, month + 1, 1)
            + self.epoch
            - self.clock.seconds(start.year, start.month, 1)
        )

    def _decode_one(self, value: float) -> float:
        whole, fraction = floor(value), value % 1
        if self.digits:
            return self.clock.seconds(whole // 10000, whole // 100 % 100, whole % 100) + fraction * DAY
        return (1 - fraction) * self._after_months(whole) + fraction * self._after_months(whole + 1)

    def _encode_one(self, seconds: float) -> float:
        date, start = self.clock.date(seconds), self.clock.date(self.epoch)
        if self.digits:
            return 10000 * date.year + 100 * date.month + date.day + seconds % DAY / DAY
        whole = (12 * (date.year - start.year) + date.month - start.month) // self.months
        whole -= self._after_months(whole) > seconds
        before, after = self._after_months(whole), self._after_months(whole + 1)
        return whole + (seconds - before) / (after - before)

    def decode(self, values: np.ndarray) -> np.ndarray:
        values = np.ravel(values)
        if self.months or self.digits:
            seconds = np.array([self._decode_one(value) for value in values.tolist()])
        else:
            counts = values.astype(float)
            seconds = self.epoch + (counts * self.step if self.step >= 1 else counts / round(1 / self.step))
        if not self.clock.dated or self.step < 1:
            return seconds
        # A stored 1/24 of a day means the full hour, whatever its last bits say.
        rounding = (
            np.spacing(np.abs(values)) * (DAY if self.digits else self.step)
            if values.dtype.kind == "f"
            else 0
        )
        return np.where(np.abs(seconds - np.rint(seconds)) <= rounding, np.rint(seconds), seconds)

    def encode(self, seconds: np.ndarray) -> np.ndarray:
        if self.months or self.digits:
            return np.array([self._encode_one(value) for value in seconds.tolist()])
        return (
            (seconds - self.epoch) / self.step
            if self.step >= 1
            else (seconds - self.epoch) * round(1 / self.step)
        )


def _epoch(text: str, clock: Clock, calendar: str) -> float | None:
    match = re.fullmatch(
        r"(-?\d+)(?:-(\d\d?)(?:-(\d\d?))?)?(?:[T_ ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
        r"\s*(?:Z|UTC|GMT)?\s*(?:([-+]?)(\d\d?):?(\d\d)?)?",
        text.strip(),
    )
    if not match:
        return None
    date = int(match[1]), int(match[2] or 1), int(match[3] or 1)
    hour, minute, second, zone_hour, zone_minute = (float(match[i] or 0) for i in (4, 5, 6, 8, 9))
    zone = (3600 * zone_hour + 60 * zone_minute) * (-1 if match[7] == "-" else 1)
    with suppress(ValueError):
        if clock == REAL and calendar != "proleptic_gregorian" and (1, 1, 1) <= date < (1582, 10, 15):
            mixed = require("cftime", "netcdf").datetime  # CF's standard calendar is Julian until then
            day = (mixed(*date) - mixed(1970, 1, 1)).total_seconds()
        else:
            day = clock.seconds(*date)
        return day + 3600 * hour + 60 * minute + second - zone
    return None
