"""What a setting may be. Each check returns the value in its proper type, or raises a ValueError
that says what was wanted."""

import math
import numbers
import os
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

OTHER_DEPTHS = ("fraiman_muniz", "half_region", "extremal")

Check = Callable[[Any], Any]

ONE_DAY = "/P1D"  # after the start of an interval, as in ISO 8601


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("text")
    return str(os.fspath(value))


def plain(name: str) -> str:
    """A column's name as it is compared."""
    return " ".join(name.split()).casefold()


def label(value: Any) -> str:
    if not isinstance(value, str | numbers.Real):
        raise ValueError("text or a number")
    return str(value)


def path(value: Any) -> str:
    if not text(value):
        raise ValueError("a path, not empty")
    return text(value)


def paths(value: Any) -> tuple[str, ...]:
    return tuple(map(path, value if isinstance(value, list | tuple) else [value]))


def names(value: Any) -> tuple[str, ...]:
    given = [value] if isinstance(value, str) else value
    if not (isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given)):
        raise ValueError("one or more names")
    return tuple(given)


def levels(value: Any) -> tuple[str, ...]:
    given = codes(value)
    if len(given) < 2 or len({word.lower() for word in given}) < len(given):
        raise ValueError("two or more different words")
    return given


def codes(value: Any) -> tuple[str, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(code, str | numbers.Real) for code in given):
        raise ValueError("numbers or text")
    return tuple(str(code).strip() for code in given)


def depths(value: Any) -> tuple[str, ...]:
    given = names(value) if value not in ([], ()) else ()
    if not set(given) <= set(OTHER_DEPTHS):
        raise ValueError(" or ".join(OTHER_DEPTHS))
    return tuple(dict.fromkeys(given))


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def number(
    wanted: str = "a finite number", holds: Callable[[float], bool] = math.isfinite
) -> Check:
    def check(value: Any) -> float:
        try:
            if not isinstance(value, bool) and math.isfinite(float(value)) and holds(float(value)):
                return float(value)
        except (TypeError, ValueError):
            pass
        raise ValueError(wanted)

    return check


def whole_number(least: int, most: int) -> Check:
    def check(value: Any) -> int:
        if isinstance(value, str) and value.lstrip("+-").isdecimal():
            value = int(value)
        if isinstance(value, bool) or not (
            isinstance(value, numbers.Integral) and least <= int(value) <= most
        ):
            raise ValueError(f"a whole number from {least:,} to {most:,}")
        return int(value)

    return check


def alpha(value: Any) -> str | float:
    between = number("auto, or a number between 0 and 1", lambda alpha: 1e-15 < alpha < 1)
    return "auto" if value == "auto" else between(value)


def or_auto(check: Check) -> Check:
    def checked(value: Any) -> Any:
        try:
            return "auto" if value == "auto" else check(value)
        except ValueError as wanted:
            raise ValueError(f"{wanted}, or auto") from None

    return checked


def zone(value: Any) -> str:
    """A name, or an offset as +05:30. Spark's sessions also spell that GMT+5:30."""
    name = text(value)
    if offset := re.fullmatch(r"(?:GMT|UTC?)?([+-])(\d\d?):?(\d\d)?", name):
        name = f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}"
    try:
        _zone_of(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("a time zone such as Europe/Berlin, or an offset such as +02:00") from None
    return name


def _zone_of(name: str | None) -> tzinfo | None:
    if name is None:
        return timezone.utc
    return datetime.strptime(name, "%z").tzinfo if name.startswith(("+", "-")) else ZoneInfo(name)


def _spelled(value: Any) -> str:
    return value.isoformat() if isinstance(value, date) else str(value)


def instant(value: Any, zone: str | None = None) -> datetime:
    """The instant of a date or its ISO text. With no zone of its own it is in this one, or else in
    UTC."""
    moment = datetime.fromisoformat(_spelled(value))
    return moment.replace(tzinfo=moment.tzinfo or _zone_of(zone))


def moment(value: Any, zone: str | None = None) -> float:
    """A number, or a date as days since 1970."""
    try:
        return number()(value)
    except ValueError:
        return instant(value, zone).timestamp() / 86_400


def since(value: Any) -> float | str:
    """A number, or a date as text. As in ISO 8601, P1D/2026-03-02 begins a day before that date."""
    if type(value).__name__ == "datetime64":  # which would pass for a number
        value = value.astype("datetime64[us]").item()
    try:
        return number()(value)
    except ValueError:
        spelled = _spelled(value)
    try:
        if interval := re.fullmatch(r"P(\d{1,4})D/(.+)", spelled):
            spelled = (date.fromisoformat(interval[2]) - timedelta(int(interval[1]))).isoformat()
        moment(spelled.removesuffix(ONE_DAY))
    except ValueError:
        raise ValueError("a number or an ISO date") from None
    return spelled


def day(value: Any, zone: str | None = None) -> str:
    """An ISO date. P1D/ before one means the day before it. Before a scheduler's time, which is in
    UTC unless it says otherwise, it means the last whole day of this zone."""
    from dateutil.parser import isoparse

    spelled = _spelled(value)
    try:
        if not spelled.startswith("P1D/"):
            return date.fromisoformat(spelled.removesuffix("T00:00:00")).isoformat()
        end = isoparse(spelled.removeprefix("P1D/"))
    except ValueError:
        raise ValueError("a date such as 2026-03-01, or P1D/ and a date or a time") from None
    if len(spelled) > len("P1D/2026-03-01"):
        end = end.replace(tzinfo=end.tzinfo or timezone.utc).astimezone(_zone_of(zone))
    return (end.date() - timedelta(1)).isoformat()


def spelled_day(value: Any) -> str:
    day(value)
    return _spelled(value)


def new_times(since: float | str, zone: str | None, are_instants: bool) -> tuple[float, float]:
    """From when, and before when, a time is new. Times that are not instants are local already."""
    if not isinstance(since, str):
        return since, math.inf

    def days(when: datetime) -> float:
        local = when.astimezone(_zone_of(zone)).replace(tzinfo=timezone.utc)
        return (when if are_instants else local).timestamp() / 86_400

    start = instant(since.removesuffix(ONE_DAY), zone)
    return days(start), days(start + timedelta(1)) if since.endswith(ONE_DAY) else math.inf


def domain(value: Any) -> tuple[float, float]:
    try:
        start, stop = map(moment, value)
        if start < stop and not isinstance(value, str):
            return start, stop
    except (TypeError, ValueError):
        pass
    raise ValueError("two numbers or ISO dates, the smaller first")


def delimiter(value: Any) -> str:
    character = "\t" if value in ("tab", r"\t") else text(value)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise ValueError("one character, or tab")
    return character


def encoding(value: Any) -> str:
    try:
        "a".encode(text(value))
    except LookupError:
        raise ValueError("the name of a text encoding, such as cp1250") from None
    return text(value)
