"""What times count: plain numbers, or the seconds since 1970 in a real or a model's calendar."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from tsiwarp._errors import require
from tsiwarp._times.stamps import DAY, EPOCH, parse_moment, to_seconds

UNIX = "seconds since 1970-01-01"
CALENDARS = {
    "standard": ("standard", "gregorian", "proleptic_gregorian", ""),
    "noleap": ("noleap", "no_leap", "365_day", "365"),
    "all_leap": ("all_leap", "366_day", "366"),
    "360_day": ("360_day", "360"),
    "julian": ("julian",),
}
_DATE = re.compile(r"(\d{1,6})-(\d\d?)-(\d\d?)(?:[T_ ](\d\d?)(?:[-:](\d\d)(?:[-:](\d\d(?:\.\d+)?))?)?)?Z?")
_YEARS_1_TO_9999 = (-62135596800, 2.5e11)


@dataclass(frozen=True)
class Clock:
    calendar: str | None = None  # one of `CALENDARS`

    @classmethod
    def of(cls, calendar: str) -> "Clock":
        """From any of CF's names; an unknown one has no dates."""
        return cls(next((name for name, known in CALENDARS.items() if calendar.lower() in known), None))

    @property
    def dated(self) -> bool:
        return self.calendar is not None

    @property
    def unix(self) -> bool:
        return self.calendar == "standard"

    def date(self, seconds: float) -> Any:
        """A `datetime` without a zone, or its like from cftime."""
        if self.unix and _YEARS_1_TO_9999[0] <= seconds < _YEARS_1_TO_9999[1]:
            return (EPOCH + timedelta(seconds=seconds)).replace(tzinfo=None)
        return self._cftime(1970, 1, 1) + timedelta(seconds=seconds)

    def seconds(self, year: int, month: int, day: int) -> float:
        if self.unix and 1 <= year <= 9999:
            return to_seconds(datetime(year, month, day))
        return (self._cftime(year, month, day) - self._cftime(1970, 1, 1)).total_seconds()

    def _cftime(self, *date: int) -> Any:
        calendar = "proleptic_gregorian" if self.unix else self.calendar
        return require("cftime", "netcdf").datetime(*date, calendar=calendar, has_year_zero=True)

    def show(self, value: float) -> str:
        within = _YEARS_1_TO_9999[0] <= value < _YEARS_1_TO_9999[1] or not self.unix
        return self.date(float(value)).isoformat() if self.dated and within else show_number(value)

    def parse(self, text: str, day: float = 0.0) -> float | None:
        """A typed date and time, or a time of day on the date of `day`; None if it is neither."""
        if self.unix or re.match(r"\s*\d\d?:", text):
            return parse_moment(text, day)
        if not self.dated or not (match := _DATE.fullmatch(text.strip())):
            return None
        year, month, date, hour, minute, second = map(float, match.groups("0"))
        with suppress(ValueError):
            if (time := 3600 * hour + 60 * minute + second) <= DAY:
                return self.seconds(int(year), int(month), int(date)) + time
        return None


REAL = Clock("standard")


def show_number(value: float) -> str:
    return f"{value:.15g}"
