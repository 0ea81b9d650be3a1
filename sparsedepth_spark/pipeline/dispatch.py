"""The one way into the pipeline, for the command line and for Python."""

from collections import Counter
from dataclasses import replace

from ..checks import ONE_DAY
from ..engines.threads import one_blas_thread
from ..errors import InputError, Unfittable
from ..io.columns.layout import plain
from ..settings import Settings
from . import recent
from .fit import fit_warnings
from .groups.each import for_each_group
from .outputs import tables
from .prefixed import SIZES
from .result import Result
from .task import ANSWER, Task


def carry_out(task: Task) -> Result:
    task.progress.warn(*task.source.warnings, *task.source.layout.warnings)
    task = recent.zoned(replace(task, engine=task.engine.suited_to(task.source.rows)))
    settings = task.settings
    others = 0
    if task.verb.fits:
        task = recent.windowed(task)
    elif task.verb.scores and settings.since is not None:
        task, others = recent.of_new_subjects(task)
    with one_blas_thread():
        result = for_each_group(task) if task.settings.by else task.verb.compute(task)
    facts = result.facts
    if task.verb.fits and result.model is None and not task.settings.by:
        raise Unfittable(f"no measure can be fitted ({facts['status']})")
    if ANSWER not in result.tables:
        used = facts["n_observations"] + facts["rows_averaged"]
    else:
        values = task.source.rows * task.source.layout.values_a_row
        used = max(values - sum(facts["rows_dropped"].values()), 0)
    # A daily job's history goes back further than any window, and Python counts every such row.
    is_limited = task.verb.scores and settings.since is None and ANSWER not in result.tables
    task.progress.warn(*fit_warnings.of_losses(facts["rows_dropped"], used, is_limited))
    if others:
        facts["rows_dropped"] = dict(Counter(facts["rows_dropped"]) + Counter(no_new_visit=others))
        facts["rows_read"] = task.source.rows + others
    if "alerts" in facts:
        since = settings.since
        facts["alerts"]["since"] = since.removesuffix(ONE_DAY) if isinstance(since, str) else since
        if not (facts["alerts"]["subjects"] or facts["alerts"].get("missing")):
            task.progress.warn(
                f"no usable row is at or after --since {settings.since}: the batch seems to be "
                "missing, or a day begins in another --timezone"
            )
    return result


def check_names(settings: Settings) -> None:
    """Before anything is read."""
    taken = {*tables.ALL_COLUMNS, *SIZES, "status", "batch", "batch_key"}
    reserved = {*tables.ALL_COLUMNS, "q_value", "centile", "when", "difference"}
    reserved |= {"batch", "batch_key"}
    if settings.kinds is not None:
        reserved |= set(tables.KIND)
        taken |= {*tables.KIND, "share"}
    if plain(settings.label_col or "") in reserved:
        raise InputError(f"--label-col {settings.label_col!r} names an output column: rename it")
    if plain(settings.measure_col or "") in taken:
        raise InputError(
            f"--measure-col {settings.measure_col!r} names an output column: rename it"
        )
    if settings.alerts_table is not None and settings.since is None:
        raise InputError("--alerts-table needs --since, which says what is new")
    for name in settings.categories or ():
        if settings.model is None and plain(name) not in map(plain, settings.all_covariates):
            raise InputError(f"--categories names {name!r}, which is not among the covariates")
    if settings.previous and settings.since is None:
        raise InputError("--previous needs --since, which says what is new")
    if settings.measures and "measure" in map(plain, settings.by or ()):
        raise InputError("--by cannot take 'measure', which --measures adds: rename it")
    for name in settings.by or ():
        for role in ("id", "time", "value"):
            if plain(name) == plain(getattr(settings, f"{role}_col")):
                raise InputError(f"--by cannot take {name!r}, which is the {role} column")
        if plain(name) in taken:
            raise InputError(f"--by cannot take {name!r}, the name of an output column: rename it")
