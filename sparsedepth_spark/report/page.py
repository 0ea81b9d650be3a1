"""The report as HTML that needs no script, font or other file."""

from collections.abc import Iterable
from html import escape

from matplotlib.figure import Figure

from ..pipeline.groups.outcome import name_of
from ..pipeline.record import RunRecord
from . import alerts, centiles, groups, kinds, labels, measures, unusual
from .contents import Contents
from .figures import figures
from .html import image, paragraph, table
from .words import QUESTIONS, family_in_words, fit_in_words

# Scoped to one class, since a notebook shows the report inside its own page.
_STYLE = """
.sparsedepth {font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 920px; margin: 0 auto; padding: 8px 20px 24px; overflow-wrap: break-word}
.sparsedepth h1 {font-size: 1.7em} .sparsedepth h2 {font-size: 1.2em; margin: 1.8em 0 .3em}
.sparsedepth img {width: 100%} .sparsedepth img.half {width: 50%; min-width: 320px}
.sparsedepth table {border-collapse: collapse; margin: .6em 0}
.sparsedepth th, .sparsedepth td {text-align: left; padding: 3px 20px 3px 0;
  border-bottom: 1px solid #ddd; font-variant-numeric: tabular-nums; white-space: pre-wrap}
.sparsedepth .warning {border-left: 4px solid #d9622b; background: #fdf3ee; padding: 6px 12px}
"""

_DROPPED = {
    "missing_id": "no id",
    "missing_measure": "no measure",
    "missing_time": "no time",
    "missing_value": "no value",
    "beyond_limit": "a value beyond a limit, such as <0.5",
    "infinite": "an infinite time or value",
    "no_exposure": "no exposure above zero",
    "no_trials": "no trials",
    "no_weight": "no weight above zero",
    "outside_domain": "a time outside the domain",
    "no_new_visit": "of a subject with no new visit",
    "empty_row": "no value at all",
}
_CURVES = {
    "counts": "The values are counts. A curve is the subject's rate: the count to expect then.",
    "binomial": "The values are successes. A curve is the subject's probability of success.",
    "binary": "The values are yes or no. A curve is the subject's probability of yes.",
}

Shown = tuple[list[str | None], Contents]  # one group, and its values


def page(contents: Contents, group: Shown | None = None) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    title = f"<title>Depth of {escape(contents.value_label)}</title>"
    body = f"<body>{fragment(contents, group)}</body>"
    return f'<!doctype html>\n<html lang="en"><head>{head}{title}</head>{body}</html>\n'


def fragment(contents: Contents, group: Shown | None = None) -> str:
    parts = [f"<h1>Typical and unusual curves of {escape(contents.value_label)}</h1>"]
    parts += _body(contents)
    if group is not None:
        parts += [f"<h1>The group {escape(name_of(group[0]))}</h1>", *_body(group[1])]
    return f'<style>{_STYLE}</style><div class="sparsedepth">\n' + "\n".join(parts) + "\n</div>"


def _body(contents: Contents) -> Iterable[str]:
    record = contents.record
    drawn = figures(contents)
    by_group = "groups" in contents.summary
    in_words = (
        groups.in_words if by_group else measures.in_words if "measures" in record else _in_words
    )
    yield from map(paragraph, in_words(contents))
    yield from (f'<p class="warning">Warning: {escape(text)}.</p>' for text in record["warnings"])
    if "alerts" in record:
        yield from alerts.described(contents, drawn)
    if "kinds" in drawn:
        yield from kinds.described(contents, drawn)
    if "comparison" in record:
        yield from labels.compared(contents, drawn)
    yield from groups.compared(contents, drawn) if by_group else unusual.to_look_at(contents, drawn)
    yield from unusual.to_check(contents)
    yield "<h2>Which column answers which question</h2>"
    yield table(["question", "column", "how to read it"], QUESTIONS)
    if "measures" in record:
        yield from measures.each(contents, drawn)
    if contents.model is not None:
        yield from centiles.described(contents, drawn)
        yield from _plots(contents, drawn)
    yield "<h2>Rows used and dropped</h2>"
    yield table(["", "count"], _row_counts(record))


def _in_words(contents: Contents) -> Iterable[str]:
    record = contents.record
    total = contents.record["n_subjects"]
    start, stop = map(contents.when, (record["grid"][0], record["grid"][-1]))
    yield (
        f"{total:,} subjects were observed {record['n_observations'] / total:.1f} times each on "
        f"average, with {contents.time_label} from {start} to {stop}. A subject is deep, or "
        "typical, when its curve stays in the middle of the others."
    )
    if meaning := _CURVES.get((record.get("fit") or {}).get("family", "")):
        yield meaning
    if record["alpha"] is not None:
        yield (
            f"Each curve is estimated from few observations, so it is ranked together with its "
            f"{100 * (1 - record['alpha']):.4g}% band (MBD_U, α = {record['alpha']:g}). A subject "
            "can therefore rank low because it is unusual, or because little is known of it."
        )
    elif (record.get("rho") or {}).get("splits_ties"):
        yield (
            "Many subjects have the very same curve. Bands would only split those ties, so curves "
            "are ranked by plain MBD."
        )
    elif "rho" in record:
        yield (
            "The curves are known well enough that their uncertainty hardly changes the order, "
            "so they are ranked by plain MBD."
        )
    yield (
        f"Outliers, whose curve strays far outside the central region: {record['outliers']:,} "
        f"({record['outliers'] / total:.1%}). Shape outliers, whose curve crosses the others "
        f"unusually much: {record['shape_outliers']:,} ({record['shape_outliers'] / total:.1%})."
    )
    if record.get("drift") is not None and "alerts" not in record:
        yield (
            f"These subjects were scored against {record['n_reference']:,} earlier ones. Their "
            f"drift is {record['drift']:.3f}, on a scale from 0 (alike) to 1; by chance "
            f"it is rarely above {1.63 * (1 / total + 1 / record['n_reference']) ** 0.5:.3f}."
        )
    if record["ranks"]["method"] == "sketch":
        bound = record["ranks"]["error_bound"]
        yield f"Depths were read from a sketch, and are within {bound:.1e} of exact."


def _plots(contents: Contents, drawn: dict[str, Figure]) -> Iterable[str]:
    summary = contents.summary
    yield "<h2>The sample at a glance</h2>"
    yield paragraph(
        "The functional boxplot. The central region is where the deepest half of the curves lie, "
        f"and the median curve is the deepest subject's. The trimmed mean leaves out the least "
        f"deep {summary['trim']:.0%}."
    )
    yield image(drawn["boxplot"], "Functional boxplot")
    if "present" in drawn:
        yield paragraph(
            "At each time, the boxplot, the centiles and the depths describe the subjects that are "
            "present, and the median curve is the deepest of those. They are rough where few are."
        )
        yield image(drawn["present"], "Subjects present")
    for name, title in (
        ("deepest", "The most typical subjects"),
        ("least_deep", "The least typical subjects"),
    ):
        yield f"<h2>{title}</h2>"
        yield paragraph(
            "Dots are observations, the line and its shade the estimate and its 95% band, "
            "grey the central region."
        )
        yield image(drawn[name], title)
        yield table(
            ["id", "rank", "depth", "observations", "outlier"],
            [
                (
                    subject["id"],
                    f"{subject['rank']:,}",
                    f"{subject['depth']:.4f}",
                    f"{subject['n_obs']:,}",
                    "yes" if subject["outlier"] else "no",
                )
                for subject in summary[name]
            ],
        )
    captions = {
        "mbd_against_mbd_u": f"MBD against MBD_U for {len(summary['scatter']['mbd']):,} "
        "subjects: one that is seldom observed has a wide band, and loses depth.",
        "alpha": "ρ(α) is the rank correlation of the two as the bands narrow, and α* is the "
        "largest α at which it is at most 0.95.",
    }
    shown = {name: caption for name, caption in captions.items() if name in drawn}
    if shown:
        yield "<h2>What uncertainty changes</h2>"
        yield paragraph(" ".join(shown.values()))
        yield "".join(image(drawn[name], caption, "half") for name, caption in shown.items())
    yield "<h2>The fitted model</h2>"
    yield from _fit(contents.record)
    yield image(drawn["components"], "Mean and eigenfunctions")
    yield "<h2>When subjects were observed</h2>"
    yield image(drawn["times"], "Histogram of the observation times")


def _fit(record: RunRecord) -> Iterable[str]:
    fit = record.get("fit")  # format 1 has none
    family = fit.get("family") if fit else None
    plain = not fit or (
        fit["transform"] == "none" and family not in ("counts", "binary", "binomial")
    )
    scale = "" if plain else ", on that scale"
    sd = record["noise_variance"] ** 0.5
    noise = {
        "counts": f" The overdispersion is noise in the log rate, of standard deviation {sd:.2g}.",
        "binomial": f" The overdispersion is noise in the probit, of standard deviation {sd:.2g}.",
        "binary": "",
    }.get(str(family), f" An observation has noise of standard deviation {sd:.3g}{scale}.")
    yield paragraph(
        (
            f"The family is {family_in_words(fit)}. The fit is by {fit_in_words(fit)}. "
            if fit
            else ""
        )
        + f"Each curve is the mean plus a mix of eigenfunctions{scale}, "
        + f"{record['components']} in all."
        + noise
    )
    if fit and (check := fit["check"]):
        yield paragraph(
            f"As a check, {check['n_subjects']:,} subjects were held out of the fit in turn, and "
            "each of their visits predicted from their others."
        )
        yield table(
            ["held-out visits", ""],
            [
                ("mean error of the curves", f"{check['error']:.4g}"),
                ("mean error of the subject's own mean", f"{check['own_mean_error']:.4g}"),
                ("inside their 95% limits", f"{check['coverage']:.1%}"),
            ],
        )


def _row_counts(record: RunRecord) -> list[tuple[str, str]]:
    counts = [("rows read", record["rows_read"]), ("observations used", record["n_observations"])]
    dropped = record["rows_dropped"].items()
    counts += [(f"dropped: {_DROPPED.get(why, why)}", n) for why, n in dropped] or [
        ("rows dropped", 0)
    ]
    for name, label in (
        ("rows_averaged", "averaged with another row of the same subject and time"),
        ("rows_bounded", "values beyond a limit, taken at it"),
        ("rows_censored", "values beyond a limit, taken as somewhere beyond it"),
        ("subjects_without_observations", "subjects left with no observation"),
        ("gross_subjects", "subjects with a gross value, kept out of the fit"),
    ):
        counts += [(label, count)] if isinstance(count := record.get(name), int) and count else []
    return [(label, f"{count:,}") for label, count in counts]
