"""The part of the report that says who has changed."""

from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from ..pipeline.groups.outcome import name_of
from .contents import Contents
from .html import image, paragraph, table
from .words import alerts_in_words

_MOST_LISTED = 24


def described(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    yield "<h2>Who has changed</h2>"
    said = ". ".join(line[0].upper() + line[1:] for line in alerts_in_words(contents.record))
    yield paragraph(f"{said}.")
    each = [
        ("", contents.summary),
        *((f" ({n})", measure.summary) for n, measure in contents.measures.items()),
    ]
    each += [
        (f" ({name_of(group['values'])})", group) for group in contents.summary.get("groups", ())
    ]
    alerts = [(alert, place) for place, summary in each for alert in summary.get("alerts", ())]
    alerts.sort(key=lambda pair: (pair[0]["status"] != "new", pair[0]["p_value"]))
    if alerts:
        heads = ["id", "status", "reason", "onset", "latest visit", "value", "expected", "p-value"]
        yield table(heads, [_row(*pair) for pair in alerts[:_MOST_LISTED]])
    for name in (name for name in drawn if name.startswith("alerts")):
        yield paragraph(
            "Black dots are a subject's past, and orange ones its visits from the onset on. The "
            "cross is what its past predicted for the latest."
        )
        yield image(drawn[name], "Alerts")


def _row(alert: dict[str, Any], place: str) -> tuple[str, ...]:
    when = (alert[name].removesuffix(" 00:00:00") for name in ("onset", "time"))
    forms = {"value": ".5g", "course": ".4g", "p_value": ".1g"}
    numbers = ("" if alert[n] is None else format(alert[n], form) for n, form in forms.items())
    return alert["id"] + place, alert["status"], alert.get("reason") or "", *when, *numbers
