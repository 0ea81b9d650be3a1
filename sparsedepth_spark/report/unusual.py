"""The part of the report that says whom to look at, and which values."""

from collections.abc import Iterable

from matplotlib.figure import Figure

from ..stats.anomaly.fdr import RATE
from ..stats.model.thresholds import CURRENT
from .contents import Contents
from .html import image, paragraph, table
from .words import REASONS

_MOST_VISITS = 12


def to_look_at(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    if (total := contents.record.get("subjects_to_look_at")) is None or not contents.summary:
        return  # format 1, or `depth`
    yield "<h2>Subjects to look at</h2>"
    small = (contents.model.fences.thresholds if contents.model else CURRENT).surprising
    if not (subjects := contents.summary.get("to_look_at")):
        yield paragraph(f"No subject is flagged, or has a p-value below {small}.")
        return
    if (discoveries := contents.record.get("discoveries")) is not None:  # format 2 has no q-values
        yield paragraph(_discoveries(discoveries))
    yield paragraph(
        f"{total:,} subjects are flagged or have a p-value "
        f"below {small}, as one ordinary subject in {1 / small:.0f} does by chance. "
        f"These are the {len(subjects)} most "
        "surprising. Dots are observations, and a ring marks a suspect one. The line and its shade "
        "are the estimated curve and its 95% band, grey the central region."
    )
    yield table(
        ["id", "reason", "p-value", "q-value", "observations"],
        [
            (
                subject["id"],
                f"{subject['reason']}: {REASONS[subject['reason']]}"
                + (f" ({subject['measure']})" if "measure" in subject else ""),
                *(f"{subject[n]:.1g}" if n in subject else "" for n in ("p_value", "q_value")),
                f"{subject['n_obs']:,}",
            )
            for subject in subjects
        ],
    )
    yield image(drawn["to_look_at"], "Subjects to look at")


def _discoveries(count: int) -> str:
    if not count:
        return (
            f"No subject stands out beyond what chance gives in a sample of this size: none has a "
            f"q-value below {RATE}."
        )
    return (
        f"{count:,} {'subject stands' if count == 1 else 'subjects stand'} out beyond what chance "
        f"gives in a sample of this size, with a q-value below {RATE}. Of such subjects, at most "
        f"one in {1 / RATE:.0f} is expected to be ordinary. They come first."
    )


def to_check(contents: Contents) -> Iterable[str]:
    if not (visits := contents.suspect_values()):
        return
    yield "<h2>Values to check first</h2>"
    yield paragraph(
        "The suspect values that are furthest from what their subjects' other visits predict."
    )
    yield table(
        ["id", contents.time_label, contents.value_label, "expected", "standard deviations away"],
        [
            (subject, contents.when(time), f"{value:.6g}", f"{expected:.4g}", f"{size:.3g}")
            for size, subject, time, value, expected in visits[:_MOST_VISITS]
        ],
    )
