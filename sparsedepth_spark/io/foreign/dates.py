"""The numbers that Stata, SAS and SPSS display as dates and times, by their display formats."""

import re
from bisect import bisect_right
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

Conversion = Callable[[float], Any]

_1960, _GREGORIAN = datetime(1960, 1, 1), datetime(1582, 10, 14)
# The months that began just after a leap second, which Stata's %tC counts.
_LEAPS = [datetime(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)]
_LEAPS += [datetime(year, 1, 1) for year in (2006, 2009, 2017)]
_LEAPS += [datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
_LEAPS += [datetime(year, 7, 1) for year in (2012, 2015)]
_LEAP_TICKS = [(at - _1960).total_seconds() + n for n, at in enumerate(sorted(_LEAPS), 1)]


def _since(origin: datetime, seconds: float) -> Conversion:
    return lambda number: origin + timedelta(seconds=number * seconds)


def _periods(a_year: int) -> Conversion:
    def start(number: float) -> datetime:
        years, period = divmod(int(number // 1), a_year)
        if a_year == 52:
            return datetime(1960 + years, 1, 1) + timedelta(weeks=period)
        return datetime(1960 + years, 1 + period * 12 // a_year, 1)

    return start


def _with_leaps(ticks: float) -> datetime:
    return _1960 + timedelta(seconds=ticks / 1000 - bisect_right(_LEAP_TICKS, ticks / 1000))


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds), 6), 60)
    return f"{'-' * (seconds < 0)}{int(minutes // 60)}:{int(minutes % 60):02}:{rest:09.6f}"


# The first pattern that a format's name matches whole.
_FORMATS: dict[str, dict[str, Conversion]] = {
    "stata": {
        r"%-?tc.*": _since(_1960, 0.001),
        r"%-?tC.*": _with_leaps,
        r"%-?t?d.*": _since(_1960, 86_400),
        **{rf"%-?t{key}.*": _periods(n) for key, n in {"w": 52, "m": 12, "q": 4, "h": 2}.items()},
        r"%-?ty.*": lambda year: datetime(int(year), 1, 1),
    },
    "sas": {
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*|EURDFDT"
        r"|(E|B|IS)8601(DT|DZ|DN|DX|LX))[\d.]*": _since(_1960, 1),
        r"(?i)(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM\w*|(E|B|IS)8601(TM|TZ|TX|LZ))[\d.]*": _clock,
        r"(?i)(DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|NENGO|MINGUO"
        r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|W(ORD|EEK)DAT[EX]|WEEK(DAY|[UVW])"
        r"|YYWEEK[UVW]|NLDATE\w*|EURDF\w+|(E|B|IS)8601DA)[\d.]*": _since(_1960, 86_400),
    },
    "spss": {
        r"(?i)([AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS)[\d.]*": _since(_GREGORIAN, 1),
        r"(?i)[DM]?TIME[\d.]*": _clock,
    },
}


def converted(cells: list[Any], program: str, display: str | None) -> list[Any]:
    """A number that can be no date stays a number, to be refused only if its column is used."""
    known = _FORMATS[program].items()
    convert = next((how for pattern, how in known if re.fullmatch(pattern, display or "")), None)

    def one(cell: Any) -> Any:
        try:
            return cell if convert is None else convert(cell)
        except (ValueError, OverflowError, TypeError):
            return cell

    return cells if convert is None else list(map(one, cells))
