"""Values and times that are written in words: yes and no, ordered levels, visits, clock times."""

import re

YES_NO = {"no": 0, "n": 0, "false": 0, "f": 0, "yes": 1, "y": 1, "true": 1, "t": 1}
_DAYS = {
    "h|hr|hour": 1 / 24,
    "d|day": 1,
    "w|wk|week": 7,
    "m|mo|month": 30.4375,
    "y|yr|year": 365.25,
}
_NUMBER = r"(?P<number>-?\d+(?:\.\d+)?)"
_UNITS = "|".join([*_DAYS, "v|visit|wave|cycle"])
_VISIT = [
    re.compile(rf"(?i)(?P<unit>{_UNITS})s?[ _.]*{_NUMBER}"),
    re.compile(rf"(?i){_NUMBER}[ _]*(?P<unit>{_UNITS})s?"),
]
_ARM = re.compile(r"(?i)(_arm_\d+|\s*\(arm \d+\b.*\))$")  # as REDCap ends the name of an event
_CLOCK = re.compile(r"(?i)(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?")


def hours(text: str) -> float | None:
    """The hours of a clock time such as 08:30 or 8:30:15 PM."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    sign, hour, minute, second, half = match.groups()
    whole = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return (-1 if sign else 1) * (whole + int(minute) / 60 + float(second or 0) / 3600)


def visit(text: str) -> tuple[float, str | None] | None:
    """The time that a visit's name says, and what that counts. Baseline is 0 of anything.

    Weeks, months and the like are all counted in days, so that one table may mix them.
    """
    text = _ARM.sub("", text)
    if text.lower() in ("baseline", "bl"):
        return 0.0, None
    if (time := hours(text)) is not None:
        return time, "hours"
    if not (match := _VISIT[0].fullmatch(text) or _VISIT[1].fullmatch(text)):
        return None
    for spellings, days in _DAYS.items():
        if match["unit"].lower() in spellings.split("|"):
            return float(match["number"]) * days, "days"
    return float(match["number"]), "visits"
