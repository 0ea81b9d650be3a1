"""Every setting, once. Flags, TOML keys and Python keywords are all made from this class."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from . import checks
from .errors import InputError

MOST_GRID_POINTS = 2_000
MOST_REPLICATES = 1_000
MOST_SPLINES = 48
MOST_KINDS = 8
MOST_GROUPS = 100_000
MOST_MEASURES = 32
MOST_COVARIATES = 50
MOST_CATEGORIES = 100_000  # of all the covariates together

FAMILIES = ("gaussian", "heavy", "censored", "rounded", "counts", "binary", "binomial", "hurdle")
LINKED = FAMILIES[4:]  # those with a scale of their own
BY_MOMENTS = FAMILIES[:2]  # those that the moment estimator can fit

ROW_SIZES = ("exposure_col", "trials_col", "weight_col")  # a job has at most one

ALL = ("run", "depth", "score")
RANKING = ("run", "depth")
RUN = ("run",)


def _setting(
    default: Any,
    check: checks.Check | tuple[str, ...],
    verbs: tuple[str, ...],
    group: str,
    metavar: Any,
    help: str,
) -> Any:
    described = {"check": check, "verbs": verbs, "group": group, "metavar": metavar, "help": help}
    return field(default=default, metadata=described)


_PAPERS_DESIGN = {"family": "gaussian", "transform": "none", "knots": "equal", "basis_size": 12}
_POSITIVE = checks.number("a positive number", lambda value: value > 0)
_SHARE = checks.number("a number above 0 and at most 1", lambda value: 0 < value <= 1)
_SPLINES = checks.or_auto(checks.whole_number(5, MOST_SPLINES))
_KINDS = checks.or_auto(checks.whole_number(1, MOST_KINDS))
_TRIM = checks.number("a number from 0 to below 1", lambda value: 0 <= value < 1)

PLACES, COLUMNS, TEXT, METHOD, FLAGS, ENGINE = (
    "input and output", "columns", "text files", "method", "outliers and summaries", "execution",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked settings. The name `grid_size` is the flag `--grid-size`."""

    # fmt: off
    input: str | None = _setting(None, checks.path, ALL, PLACES, "PATH",
        "Parquet, CSV, Excel, Stata, SAS or SPSS: a file or a folder, a path or a URI")
    input_table: str | None = _setting(None, checks.text, ALL, PLACES, "NAME",
        "a catalog table, in place of --input")
    input_format: str | None = _setting(None, checks.text, ALL, PLACES, "NAME",
        "parquet, csv, or any Spark source such as delta (default: detected)")
    where: str | None = _setting(None, checks.text, ALL, PLACES, "SQL",
        "read only the rows that meet this Spark SQL condition")
    model: str | None = _setting(None, checks.path, ("score",), PLACES, "DIR",
        "the output folder of an earlier run")
    output: str | None = _setting(None, checks.path, ALL, PLACES, "DIR",
        "the folder to write, a path or a URI")
    depth_table: str | None = _setting(None, checks.text, ALL, PLACES, "NAME",
        "also write the depths to this catalog table")
    curves_table: str | None = _setting(None, checks.text, ("run", "score"), PLACES, "NAME",
        "also write the curves to this catalog table")
    alerts_table: str | None = _setting(None, checks.text, ("run", "score"), PLACES, "NAME",
        "also write the alerts to this catalog table")
    batch: str | None = _setting(None, checks.text, ALL, PLACES, "LABEL",
        "label the rows of those tables, and replace only the rows with this label")
    no_curves: bool = _setting(False, checks.switch, ALL, PLACES, None,
        "do not write curves/")
    bands: bool = _setting(False, checks.switch, ("run", "score"), PLACES, None,
        "add lower and upper, the 95 percent band, to curves/")
    band_kind: str = _setting("pointwise", ("pointwise", "simultaneous"), ("run", "score"), PLACES,
        None, "what that band holds: each point, or the whole curve, which implies --bands")
    observations: bool = _setting(False, checks.switch, ("run", "score"), PLACES, None,
        "write observations/: each one with what was expected of it, and whether it is suspect")
    scores: bool = _setting(False, checks.switch, ("run", "score"), PLACES, None,
        "write scores/: each subject's principal component scores")
    overwrite: bool = _setting(False, checks.switch, ALL, PLACES, None,
        "replace an earlier result")

    layout: str = _setting("long", ("long", "wide", "array"), ALL, COLUMNS, None,
        "long: a row an observation; wide: a column a time; array: a list a subject")
    id_col: str = _setting("id", checks.text, ALL, COLUMNS, "NAME",
        "the subject")
    time_col: str = _setting("time", checks.text, ALL, COLUMNS, "NAME",
        "when it was measured: a number, date or timestamp")
    value_col: str = _setting("value", checks.text, ALL, COLUMNS, "NAME",
        "what was measured")
    by: tuple[str, ...] | None = _setting(None, checks.names, ALL, COLUMNS, ["COL"],
        "a model and a ranking for each group of rows that agree in these columns")
    label_col: str | None = _setting(None, checks.text, ("run", "score"), COLUMNS, "NAME",
        "a subject's class or arm: compare the classes, and let score say which one it resembles")
    reference_label: str | None = _setting(None, checks.label, RUN, COLUMNS, "LABEL",
        "the class that the others are set against (default: the largest)")
    measure_col: str | None = _setting(None, checks.text, ("run", "score"), COLUMNS, "NAME",
        "which of several measures a row holds; all of a subject's are ranked together")
    measures: tuple[str, ...] | None = _setting(None, checks.names, ("run", "score"), COLUMNS,
        ["COL"], "the same for measures in columns side by side, in place of --value-col")
    covariates: tuple[str, ...] | None = _setting(None, checks.names, ("run", "score"), COLUMNS,
        ["COL"], "numbers or categories that describe a subject, who is then judged among its like")
    visit_covariates: tuple[str, ...] | None = _setting(None, checks.names, ("run", "score"),
        COLUMNS, ["COL"], "numbers or categories that describe a row, such as a dose or a price")
    categories: tuple[str, ...] | None = _setting(None, checks.names, ("run", "score"), COLUMNS,
        ["COL"], "the covariates that are categories, though they are written in digits")
    exposure_col: str | None = _setting(None, checks.text, ("run", "score"), COLUMNS, "NAME",
        "what each count is out of, such as days at risk or a population")
    trials_col: str | None = _setting(None, checks.text, ("run", "score"), COLUMNS, "NAME",
        "the value is a number of successes out of so many; curves are probabilities")
    weight_col: str | None = _setting(None, checks.text, ("run", "score"), COLUMNS, "NAME",
        "how precise a row is, as when it is a mean of so many; not a sampling weight")
    cluster_col: str | None = _setting(None, checks.text, RUN, COLUMNS, "NAME",
        "for tests and contrasts: the cage, family or site within which subjects are alike")
    align: str = _setting("none", ("none", "first"), ALL, COLUMNS, None,
        "first: measure time from each subject's first observation")
    origin_col: str | None = _setting(None, checks.text, ALL, COLUMNS, "NAME",
        "measure time from this column, such as a birth date")
    start_col: str | None = _setting(None, checks.text, ALL, COLUMNS, "NAME",
        "when the subject entered: it is ranked only from then on")
    end_col: str | None = _setting(None, checks.text, ALL, COLUMNS, "NAME",
        "when it died, failed or left: it is ranked only until then, among those still there")
    since: float | str | None = _setting(None, checks.since, ("run", "score"), COLUMNS, "WHEN",
        "rows at or after this time are new: write alerts/, of subjects that left their course")
    day: str | None = _setting(None, checks.spelled_day, ("run", "score"), COLUMNS, "DATE",
        "judge this day: it is --since and the default --batch, and later rows are left out")
    arrival_col: str | None = _setting(None, checks.text, ("run", "score"), COLUMNS, "NAME",
        "compare --since with this column, such as the time of loading, for rows that come late")

    previous: tuple[str, ...] | None = _setting(None, checks.paths, ("run", "score"), COLUMNS,
        ["DIR"], "earlier runs, whose alerts are remembered, so that each incident is new once")
    timezone: str | None = _setting(None, checks.zone, ("run", "score"), COLUMNS, "ZONE",
        "whose midnight begins a day (default: the time column's zone, or Spark's, or UTC)")

    sheet: str | None = _setting(None, checks.text, ALL, TEXT, "NAME",
        "a workbook's sheet, or a transport file's data set (default: the one with the columns)")
    value_labels: str = _setting("auto", ("auto", "keep", "codes"), ALL, TEXT, None,
        "Stata and SPSS: keep takes no code as missing; codes leaves measures and classes numbers")
    encoding: str | None = _setting(None, checks.encoding, ALL, TEXT, "NAME",
        "the text encoding (default: detected)")
    delimiter: str | None = _setting(None, checks.delimiter, ALL, TEXT, "CHAR",
        "the field separator (default: detected)")
    decimal: str | None = _setting(None, ("point", "comma"), ALL, TEXT, None,
        "the decimal mark (default: detected)")
    date_order: str | None = _setting(None, ("dmy", "mdy", "ymd"), ALL, TEXT, None,
        "how to read 01/02/2024 (default: detected); ymd reads numbers like 20240131 as dates")
    missing: tuple[str, ...] | None = _setting(None, checks.codes, ALL, TEXT, ["CODE"],
        "more spellings of a missing value, such as -99 or .a")
    levels: tuple[str, ...] | None = _setting(None, checks.levels, ALL, TEXT, ["WORD"],
        "the values are these words, from least to greatest, which count as 0, 1, 2 and so on")
    limits: str = _setting("refuse", ("refuse", "bound", "drop", "censor"), ALL, TEXT, None,
        "values such as <0.5 and >90: bound takes the number, censor as somewhere beyond it")

    domain: tuple[float, float] | None = _setting(None, checks.domain, RANKING, METHOD, ("A", "B"),
        "the time range; observations outside it are dropped (default: the observed range)")
    window: float | None = _setting(None, _POSITIVE, RUN, METHOD, "N",
        "fit only the last N of time, which for dates is days; it sets --domain")
    grid_size: int | None = _setting(None, checks.whole_number(2, MOST_GRID_POINTS), RUN, METHOD,
        "N", "output grid points (default: the data's own lattice up to 201 points, else 51)")
    estimator: str = _setting("auto", ("auto", "moments", "likelihood"), RUN, METHOD, None,
        "moments and likelihood fit the paper's model; auto adds to it what the data show")
    family: str | None = _setting(None, ("auto", *FAMILIES), RUN, METHOD, None,
        "the distribution of an observation (default: auto under --estimator auto, else gaussian)")
    transform: str | None = _setting(None, ("auto", "none", "log", "normal"), RUN, METHOD, None,
        "the scale on which curves are modelled (default: auto under --estimator auto, else none)")
    knots: str | None = _setting(None, ("auto", "equal", "quantile"), RUN, METHOD, None,
        "quantile puts knots where visits are (default: auto under --estimator auto, else equal)")
    bootstrap: int = _setting(100, checks.whole_number(0, MOST_REPLICATES), RUN, METHOD, "B",
        "bootstrap replicates; 0 gives the plain conditional estimate")
    seed: int = _setting(0, checks.whole_number(0, 2**63 - 1), RANKING, METHOD, "S",
        "fixes the bootstrap and the subsamples")
    pve: float | None = _setting(None, _SHARE, RUN, METHOD, "P",
        "share of variance to keep (default: all that helps under --estimator auto, else 0.99)")
    basis_size: int | str | None = _setting(None, _SPLINES, RUN, METHOD, "auto|M",
        "cubic B-splines a curve (default: auto under --estimator auto, else 12)")
    alpha: str | float = _setting("auto", checks.alpha, RUN, METHOD, "auto|X",
        "MBD_U uses 100(1 - alpha) percent bands; auto is the paper's rule")
    lower_bound: float | None = _setting(None, checks.number(), RUN, METHOD, "X",
        "keep estimates and bands at or above this")
    upper_bound: float | None = _setting(None, checks.number(), RUN, METHOD, "X",
        "keep estimates and bands at or below this")
    ties: str = _setting("midrank", ("midrank", "inclusive"), RANKING, METHOD, None,
        "midrank gives ties their average rank; inclusive counts closed bands")
    depths: tuple[str, ...] | None = _setting(None, checks.depths, ALL, METHOD, ["NAME"],
        "also give these depths: fraiman_muniz, half_region, extremal")
    ranks: str = _setting("auto", ("auto", "exact", "sketch"), RANKING, METHOD, None,
        "sketch is faster, and reports a bound on its error; auto is exact wherever practical")
    kinds: int | str | None = _setting(None, _KINDS, RUN, METHOD, "auto|N",
        "sort the subjects into so many kinds, by their curves; auto may find one")
    intervals: bool = _setting(False, checks.switch, ("run", "score"), METHOD, None,
        "add depth_lo and depth_hi, a 90 percent interval for the true curve's MBD")
    keep_gross: bool = _setting(False, checks.switch, RUN, METHOD, None,
        "let subjects with gross values into the fit")

    outlier_factor: float = _setting(1.5, _POSITIVE, RANKING, FLAGS, "X",
        "the functional boxplot's fences, in widths of the central region")
    shape_factor: float = _setting(1.5, _POSITIVE, RANKING, FLAGS, "X",
        "the outliergram's fence, in interquartile ranges")
    trim: float = _setting(0.2, _TRIM, RUN, FLAGS, "P",
        "share of least deep subjects that the trimmed mean leaves out")

    engine: str = _setting("auto", ("auto", "spark", "memory"), ALL, ENGINE, None,
        "memory starts no JVM; auto takes it for a small local file, unless Spark is at hand")
    scratch: str | None = _setting(None, checks.path, ALL, ENGINE, "DIR",
        "keep intermediate data in this folder and not in Spark's cache")
    partitions: int | None = _setting(None, checks.whole_number(1, 1_000_000), ALL, ENGINE, "N",
        "Spark partitions of subjects (default: from the size of the data)")
    # fmt: on

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            check = setting.metadata["check"]
            if value is None and setting.default is None:
                continue
            try:
                if callable(check):
                    object.__setattr__(self, setting.name, check(value))
                elif value not in check:
                    raise ValueError(" or ".join(check))
            except ValueError as wanted:
                raise InputError(f"{flag(setting.name)} must be {wanted}, not {value!r}") from None
        if self.day is not None:
            self._spell_out_day()
        if self.band_kind == "simultaneous":
            object.__setattr__(self, "bands", True)
        if self.exposure_col is not None and self.family in (None, "auto"):
            object.__setattr__(self, "family", "counts")
        if self.trials_col is not None and self.family in (None, "auto"):
            object.__setattr__(self, "family", "binomial")
        needs_solver = "--limits censor" if self.limits == "censor" else None
        needs_solver = "--weight-col" if self.weight_col is not None else needs_solver
        if needs_solver and self.family is None:
            object.__setattr__(self, "family", "auto")
        for name, papers in _PAPERS_DESIGN.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, "auto" if self.estimator == "auto" else papers)
        if self.pve is None and self.is_papers_model:
            object.__setattr__(self, "pve", 0.99)
        if needs_solver and (self.is_papers_model or self.estimator == "moments"):
            raise InputError(
                f"{needs_solver} needs --estimator auto, or likelihood with --family auto"
            )
        if self.estimator == "moments" and self.family not in ("auto", *BY_MOMENTS):
            raise InputError(f"--family {self.family} needs --estimator likelihood or auto")
        if self.family in LINKED and self.transform not in ("auto", "none"):
            raise InputError(f"--family {self.family} has its own scale, and takes no --transform")
        if self.estimator == "moments" and self.basis_size not in ("auto", *range(25)):
            raise InputError("--estimator moments takes a --basis-size of at most 24")
        if (
            self.date_order == "ymd"
            and self.domain
            and 1e7 <= self.domain[0] < self.domain[1] < 1e8
        ):
            days = [re.sub(r"(....)(..)(..)", r"\1-\2-\3", f"{end:.0f}") for end in self.domain]
            object.__setattr__(self, "domain", Settings(domain=days).domain)  # type: ignore[arg-type]
        lower, upper = self.bounds
        if lower is not None and upper is not None and lower >= upper:
            raise InputError("--lower-bound must be below --upper-bound")
        if self.align == "first" and self.origin_col is not None:
            raise InputError("give --align first or --origin-col, not both")
        if self.input is not None and self.input_table is not None:
            raise InputError("give --input or --input-table, not both")
        if self.curves_table is not None and self.no_curves:
            raise InputError("give --curves-table or --no-curves, not both")
        if self.has_spans and "extremal" in (self.depths or ()):
            raise InputError("--depths extremal cannot be given with --start-col or --end-col")
        self._check_measures()
        self._check_covariates()
        if self.window is not None and self.has_origin:
            raise InputError("--window is of the calendar, and takes no --align or --origin-col")
        if self.since is not None and self.layout != "long":
            raise InputError("--since needs --layout long, with a row for each visit")

    def _spell_out_day(self) -> None:
        """`day` is short for an interval in `since`, and a batch."""
        if self.since is not None:
            raise InputError("give --day or --since, not both")
        day = checks.day(self.day, self.timezone)
        object.__setattr__(self, "since", day + checks.ONE_DAY)
        object.__setattr__(self, "day", None)
        if self.batch is None and (self.depth_table or self.curves_table or self.alerts_table):
            object.__setattr__(self, "batch", day)

    def _check_covariates(self) -> None:
        if len(self.all_covariates) > MOST_COVARIATES:
            raise InputError(f"a job takes at most {MOST_COVARIATES} covariates")
        if self.visit_covariates and self.layout != "long":
            raise InputError("--visit-covariates needs --layout long, with a row for each visit")
        if self.exposure_col is not None and self.family != "counts":
            raise InputError(f"--exposure-col is for counts, and not for --family {self.family}")
        if (self.trials_col is not None) != (self.family == "binomial"):
            raise InputError("--trials-col is for --family binomial, which needs it")
        if self.weight_col is not None and self.family in LINKED:
            raise InputError(f"--weight-col is for measurements, and not --family {self.family}")
        for name in ROW_SIZES:
            if getattr(self, name) is not None and self.layout != "long":
                raise InputError(f"{flag(name)} needs --layout long, with a row for each value")
        if self.reference_label is not None and self.label_col is None:
            raise InputError("--reference-label names a class of --label-col: give that too")
        if self.cluster_col is not None and not (self.label_col or self.all_covariates):
            raise InputError("--cluster-col is for the tests of --label-col or --covariates")

    def _check_measures(self) -> None:
        if self.measure_heading is None:
            return
        if len(self.measures or ()) > MOST_MEASURES:
            raise InputError(f"--measures takes at most {MOST_MEASURES} columns")
        refused = {
            "--measure-col": self.measures and self.measure_col is not None,
            f"--layout {self.layout}": self.measures and self.layout != "long",
            "--label-col": self.label_col is not None,
            "--intervals": self.intervals,
            "--kinds": self.kinds is not None,
            "--depths extremal": "extremal" in (self.depths or ()),
        }
        if name := next((name for name, given in refused.items() if given), None):
            measures_flag = flag("measures" if self.measures else "measure_col")
            raise InputError(f"{measures_flag} cannot be given with {name}")

    @property
    def measure_heading(self) -> str | None:
        """The column that names the measure in the outputs, if there are several."""
        return "measure" if self.measures else self.measure_col

    @property
    def all_covariates(self) -> tuple[str, ...]:
        return (*(self.covariates or ()), *(self.visit_covariates or ()))

    def is_category(self, covariate: str) -> bool:
        return checks.plain(covariate) in map(checks.plain, self.categories or ())

    @property
    def row_size(self) -> str | None:
        """Which of `exposure`, `trials` and `weight` each row has."""
        given = (name for name in ROW_SIZES if getattr(self, name) is not None)
        return next((name.removesuffix("_col") for name in given), None)

    @property
    def out_of(self) -> str | None:
        """The same, where that is what a value is out of, so that curves are not in its units."""
        return None if self.row_size == "weight" else self.row_size

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        return self.lower_bound, self.upper_bound

    @property
    def is_papers_model(self) -> bool:
        """A named estimator with Gaussian noise, which takes every value as it is."""
        return self.estimator != "auto" and self.family == "gaussian"

    def writes(self, part: str) -> bool:
        """Does this table go into the output folder?"""
        optional = {"observations": self.observations, "scores": self.scores}
        return (optional | {"curves": not self.no_curves}).get(part, True)

    @property
    def for_new_data(self) -> Settings:
        """Subjects that are scored need no label."""
        return replace(self, label_col=None, cluster_col=None, reference_label=None)

    @property
    def for_one_measure(self) -> Settings:
        return replace(self, measure_col=None, measures=None)

    @property
    def has_spans(self) -> bool:
        return self.start_col is not None or self.end_col is not None

    @property
    def has_origin(self) -> bool:
        return self.align == "first" or self.origin_col is not None

    @staticmethod
    def of(values: Mapping[str, Any]) -> Settings:
        """Settings from names and values, with a helpful refusal of an unknown name."""
        known = [setting.name for setting in fields(Settings)]
        for name in values:
            if name not in known:
                near = difflib.get_close_matches(name, known, n=1)
                hint = f"; did you mean {near[0]!r}?" if near else ""
                raise InputError(f"there is no setting {name!r}{hint}")
        return Settings(**values)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
