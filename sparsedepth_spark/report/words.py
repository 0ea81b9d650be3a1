"""What `run.json` says, in words."""

from collections.abc import Iterator
from typing import Any

from ..pipeline.record import RunRecord
from ..pipeline.verbs import JOBS
from ..stats.classify.comparison import TESTS
from .contents import Contents

_LINKS = {"counts": "log rates", "binary": "the probit scale", "hurdle": "log amounts"}
_LINKS["binomial"] = _LINKS["binary"]
_SEEN_AS = {
    "step": "rounded in steps of",
    "floor": "with a floor at",
    "ceiling": "with a ceiling at",
}
REASONS = {
    "high": "above the others",
    "low": "below the others",
    "shape": "changes unlike the others",
    "visit": "a value does not fit the subject's others",
    "change": "it left its own course",
    "gross": "values far beyond everyone's",
    "flat": "varies far less than the noise allows",
    "mismatch": "ordinary in each measure, but not in all together",
}

QUESTIONS = (
    (
        "Whom should I look at?",
        "q_value",
        "Below 0.05. On average, at most 1 in 20 of those is ordinary.",
    ),
    ("Which value is wrong?", "suspect", "In observations/, with the value that was expected."),
    ("Who is typical?", "depth, rank", "Rank 1 is the curve most in the middle of the others."),
    ("Who is high or low?", "centile", "From 0 to 100. Depth cannot tell high from low."),
    ("What is odd about a subject?", "reason", "Given if p_value is below 0.01, or with a flag."),
    ("Whom do the usual rules flag?", "outlier, shape_outlier", "The boxplot and the outliergram."),
)
_VALUES_NAMED, _FAR = 3, 4.5  # and in sds. A nearer one is only doubtful, and left to the report


def summary(contents: Contents) -> str:
    """What the command prints. It answers the `QUESTIONS` in their order."""
    record = contents.record
    lines = [*alerts_in_words(record)] if "alerts" in record else []
    lines += _size(record), *_answers(contents), *_details(record)
    lines.append(f"engine: {record['settings']['engine']}")
    return "\n".join([*lines, f"written to {record['settings']['output']}"])


def _size(record: RunRecord) -> str:
    size = f"{record['n_subjects']:,} subjects, {record['n_observations']:,} observations"
    if "n_groups" in record:
        return f"{size}, {record['n_groups']:,} groups"
    if "measures" in record:
        return f"{size}, {len(record['measures'])} measures"
    return f"{size}, {len(record['grid'])} grid points"


def _answers(contents: Contents) -> Iterator[str]:
    record = contents.record
    verb = JOBS[contents.record["verb"]]
    if not record["n_observations"]:
        yield "nobody was scored, as no row could be used"
        return
    if verb.fits or verb.scores:
        yield f"to look at (q_value below 0.05): {record['discoveries']:,}"
    for subject in contents.summary.get("most_surprising", ()):
        yield _surprise(subject, contents)
    each = contents.measures.values() or [contents]
    values = [
        (value, measure)
        for measure in each
        for value in measure.suspect_values()
        if value.size > _FAR
    ]
    for value, of_measure in sorted(values, key=lambda pair: -pair[0].size)[:_VALUES_NAMED]:
        yield (
            f"to check (suspect): {of_measure.value_label} {value.value:.6g} of subject "
            f"{value.subject} at {of_measure.when(value.time)}, where {value.expected:.3g} was "
            f"expected ({value.size:.3g} sd away)"
        )
    yield f"typical (depth, rank): ranked by {_depth_in_words(record)}"
    yield f"odd in some way (reason): {record['subjects_to_look_at']:,}"
    yield f"flagged (outlier, shape_outlier): {record['outliers']:,}, {record['shape_outliers']:,}"


def _surprise(subject: dict[str, Any], contents: Contents) -> str:
    when = "over its visits" if subject["when"] is None else f"at {contents.when(subject['when'])}"
    where = f" in {subject['measure']}" if subject["measure"] else ""
    return (
        f"most surprising: subject {subject['id']}{where}, {when}: {REASONS[subject['reason']]} "
        f"(p_value {subject['p_value']:.2g}, q_value {subject['q_value']:.2g})"
    )


def _depth_in_words(record: RunRecord) -> str:
    if "n_groups" in record:
        return "depth within each group"
    if "measures" in record:
        return "depth in all together"
    if record["alpha"] is not None:
        return f"MBD_U at alpha = {record['alpha']:g}"
    if not JOBS[record["verb"]].fits:
        return "MBD"
    tied = (record["rho"] or {}).get("splits_ties")
    why = "bands would only split ties" if tied else "uncertainty does not change the order"
    return f"MBD (no alpha* exists: {why})"


def _details(record: RunRecord) -> list[str]:
    lines = []
    if fit := record.get("fit"):
        lines.append(f"fit: {fit_in_words(fit)}")
        lines.append(f"family {family_in_words(fit)}")
        if check := fit["check"]:
            lines.append(
                f"held-out error {check['error']:.4g}, against {check['own_mean_error']:.4g} for a "
                f"subject's own mean; 95% limits hold {check['coverage']:.0%}"
            )
    lines += (f"{n}: {measure_in_words(facts)}" for n, facts in record.get("measures", {}).items())
    if covariates := [
        f"{name} is a {facts['kind']}" for name, facts in record.get("covariates", {}).items()
    ]:
        lines.append(f"covariates: {', '.join(covariates)}")
    lines += map(_contrast_in_words, record.get("contrasts", ()))
    if kinds := record.get("kinds"):
        shares = ", ".join(f"{100 * share:.3g}%" for share in kinds["shares"])
        lines.append(
            f"kinds: {kinds['count']} ({shares}), with an entropy of {kinds['entropy']:.2f}"
        )
    if "comparison" in record:
        lines += comparison_in_words(record["comparison"])
    if record["ranks"]["method"] == "sketch":
        lines.append(f"sketch error: at most {record['ranks']['error_bound']:.1e}")
    else:
        lines.append("ranks: exact")
    if bound := record["ranks"].get("extremal_error_bound"):
        lines.append(f"error of extremal depth: at most {bound:.1e}")
    if record.get("drift") is not None and "alerts" not in record:
        lines.append(f"drift from the reference sample: {record['drift']:.3f}")
    if dropped := record["rows_dropped"]:
        lines.append("rows dropped: " + ", ".join(f"{n:,} {why}" for why, n in dropped.items()))
    for name in (
        "rows_averaged",
        "rows_bounded",
        "rows_censored",
        "subjects_without_observations",
        "gross_subjects",
        "groups_not_ranked",
        "subjects_not_ranked",
    ):
        if count := record.get(name):
            lines.append(f"{name.replace('_', ' ')}: {count:,}")
    return lines


def _contrast_in_words(contrast: dict[str, Any]) -> str:
    what = "for each unit"
    if contrast["category"] is not None:
        what = f"{contrast['category']} against {contrast['reference']}"
    size = size_in_words(contrast | {"difference": contrast["estimate"]})
    p_value = p_in_words(contrast["p_value"])
    return f"{contrast['covariate']}, {what}: {size} on the fit's scale, p {p_value}"


def alerts_in_words(record: RunRecord) -> Iterator[str]:
    alerts = record["alerts"]
    yield f"new alerts: {alerts['new']:,}" + (
        f", since {alerts['since']}" if "since" in alerts else ""
    )
    yield (
        f"continuing alerts: {alerts['continuing']:,}, among {alerts['subjects']:,} subjects with "
        "a new visit"
        + (f" and {alerts['silent']:,} that are silent" if alerts.get("silent") else "")
    )
    if alerts["drift"] is not None:
        yield f"drift of the new visits from the earlier ones: {alerts['drift']:.3f}"
    if alerts["refit"] and JOBS[record["verb"]].scores:
        yield "fit the model again: the new visits have drifted, or lie well after its range"


def fit_in_words(fit: dict[str, Any]) -> str:
    """What `fit` of `run.json` says was chosen."""
    scale = {"none": "the values as they are", "log": "logarithms", "normal": "normal scores"}
    scale |= {"none": _LINKS.get(fit.get("family", ""), scale["none"])}
    knots = "equally spaced" if fit["knots"] == "equal" else "at quantiles of time"
    tried = len(fit["candidates"])
    return (
        f"{fit['estimator']} on {scale[fit['transform']]}, with "
        f"{fit['basis_size']} splines, knots {knots}"
        + ", a part that wanders" * bool(fit.get("serial"))
        + ", and a mean for each day" * bool(fit.get("daily_means"))
        + (f" (chosen among {tried})" if tried > 1 else "")
    )


def family_in_words(fit: dict[str, Any]) -> str:
    """How an observation is taken to come from its curve. Format 2 knew one way."""
    family = fit.get("family", "gaussian")
    noise = fit.get("law") or {}
    said = {
        "counts": "Poisson counts about the curve, which is their rate, with any overdispersion",
        "binary": "yes or no, and the curve is the probability of yes",
        "binomial": "successes out of trials, and the curve is their probability",
        "hurdle": "zero, or else a log-normal amount, and the curve is their mean",
    }.get(family)
    if said is None:
        parts = [
            "the curve plus "
            + ("heavy-tailed" if noise.get("tail_share") else "Gaussian")
            + " noise"
        ]
        if noise.get("noise_ratio", 1) > 1:
            parts[0] += f" whose size changes {noise['noise_ratio']:.2g}-fold over time"
        if share := noise.get("weighted_share"):
            parts.append(f"{share:.0%} of whose variance falls with a row's weight")
        if noise.get("noise_spread"):
            parts.append("at a level of each subject's own")
        for name, words in _SEEN_AS.items():
            parts += [] if noise.get(name) is None else [f"{words} {noise[name]:.6g}"]
        said = ", ".join(parts)
    return f"{family}: {said}"


def comparison_in_words(facts: dict[str, Any]) -> Iterator[str]:
    """What `comparison` of `run.json` says."""
    counts = ", ".join(f"{size:,} {name}" for name, size in facts["labels"].items())
    none = f"; {facts['unlabelled']:,} with none are ranked, but not compared"
    yield f"labels: {counts or 'none'}{none * bool(facts['unlabelled'])}"
    if not facts["tests"]:
        return
    mean, depth, either = (p_in_words(facts["tests"][name]["p_value"]) for name in TESTS)
    yield f"do they differ? in mean curve, p {mean}; in depth, p {depth}; in any way, p {either}"
    for difference in facts["differences"]:
        level, spread = (size_in_words(difference[name]) for name in ("mean", "spread"))
        pair = f"{difference['label']} against {difference['from']}"
        yield f"{pair}: mean {level}, central region's width {spread}"
    yield classifier_in_words(facts["classifier"])


def classifier_in_words(record: dict[str, Any]) -> str:
    """A record of format 3 has no ROC area."""
    area = f"with a ROC area of {record['roc_area']:.2f}, and " if "roc_area" in record else ""
    return (
        f"a held-out subject's label is told {area}in {record['accuracy']:.0%}, against "
        f"{record['baseline']:.0%} for always guessing the largest class"
    )


def p_in_words(p_value: float) -> str:
    return "< 1e-10" if p_value < 1e-10 else f"= {p_value:.2g}"


def size_in_words(size: dict[str, float]) -> str:
    return "{difference:+.3g} ({lower:+.3g} to {upper:+.3g})".format(**size)


def measure_in_words(facts: dict[str, Any]) -> str:
    """What one of the `measures` of `run.json` says."""
    if facts["status"] != "ok":
        return facts["status"]
    fit = (
        f"{facts['fit']['family']}, {fit_in_words(facts['fit'] | {'candidates': []})}; "
        if "fit" in facts
        else ""
    )
    return fit + ("borrows from the others" if facts["borrows"] else "stands alone")
