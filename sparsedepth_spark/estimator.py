"""The Python interface."""

from __future__ import annotations

import copy
import inspect
import os
import sys
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from . import job, scoring
from .core import Array
from .core.depths.depth import Scorer, grid_weights
from .core.model import Model
from .engine import Engine, Frame, Source
from .errors import InputError
from .groups import verbs
from .groups.lookup import one_group
from .io import folder, local, model_store
from .memory import MemoryEngine
from .result import MODELS, Progress, Result
from .settings import Settings
from .threads import cores, parallel_map

_PLACES = ("input", "input_table", "input_format", "model", "output")  # the command line's alone


class SparseDepth:
    """Depth of sparsely observed curves (Sguera and López-Pintado, *A notion of depth for sparse
    functional data*).

    Each subject's curve and its uncertainty are reconstructed by bootstrapped functional PCA, and
    the curves are ranked by modified band depth: plain (MBD), and with their confidence bands
    (MBD_U). The keywords are the names of the flags of `sparsedepth run`. A Spark DataFrame is
    answered with Spark DataFrames, and a pandas one with pandas.

    >>> import pandas as pd
    >>> visits = pd.DataFrame(
    ...     {"id": level, "time": time, "value": level + time / 10}
    ...     for level in range(9) for time in range(level % 2, 8, 2)
    ... )
    >>> model = SparseDepth(bootstrap=0).fit(visits)
    >>> model.depth.query("rank == 1")["id"].item()
    4
    """

    def __init__(self, **settings: Any) -> None:
        for name in _PLACES:
            if name in settings:
                raise InputError(f"{name!r} is not a keyword: pass data to fit(), a path to save()")
        self._settings = Settings.of(settings)
        self._engine_chosen = "engine" in settings
        self._fitted: Result | None = None
        self._as_pandas = True
        self._scoring: list[Engine] = []  # that keep blocks behind an answer

    def fit(self, frame: Any) -> SparseDepth:
        """Reconstruct and rank the subjects of a DataFrame. Returns the model itself."""
        verbs.check_names(self._settings)
        engine = self._engine_for(frame)
        progress = Progress(labelling=engine.labelling)
        try:
            result = job.compute(engine, "run", self._open(engine, frame), self._settings, progress)
        except BaseException:
            engine.close()
            raise
        self._become(result, as_pandas=not _is_spark(frame))
        return self

    def transform(self, frame: Any) -> Any:
        """Score new subjects against the fitted ones, with no refit.

        A row a subject: the columns of `depth`, then `percentile`, `estimate` and `sd`.
        """
        engine = self._engine_for(frame)
        source = self._open(engine, frame)
        if self._settings.by:
            return self._by_group(engine, "transform", [source], frame)
        scored = scoring.transform(engine, source, self._settings, self._model)
        return _in_kind(scored.frame(), not _is_spark(frame))

    def predict(self, observations: Any, at: Any, *, noise: bool = False) -> Any:
        """The curves of the subjects in `observations`, at the ids and times in `at`.

        A row for each of `at`, in no particular order: `id`, `time`, `estimate`, and its 95% limits
        `lower` and `upper`. With `noise` they are the limits of a new observation. A subject with
        no observations gets the mean curve, and a time outside the domain nulls.
        """
        engine = self._engine_for(observations)
        plain = replace(self._settings, layout="long", origin_col=None, where=None, partitions=None)
        source, wanted = self._open(engine, observations), self._open(engine, at, plain)
        if self._settings.by:
            return self._by_group(engine, "predict", [source, wanted], observations, noise)
        found = scoring.predict_at(engine, source, wanted, self._settings, self._model, noise)
        return _in_kind(found.frame(), not _is_spark(observations))

    def _by_group(
        self, engine: Engine, verb: str, sources: list[Source], like: Any, noise: bool = False
    ) -> Any:
        models = self._result.tables[MODELS].on(engine)
        self._scoring.append(engine)
        result = verbs.carry_out(engine, verb, sources, self._settings, Progress(), models, noise)
        return _in_kind(result.tables[verbs.ANSWER].frame(), not _is_spark(like))

    @property
    def groups(self) -> Any:
        """With `by`, a row a group: its status, size, grid, fit, α, flags and warnings."""
        if not self._result.settings.by:
            raise InputError("there are no groups: the model was fitted without `by`")
        return self._table("groups")

    def group(self, *values: Any) -> SparseDepth:
        """With `by`, the model of the group with these values, as if it were fitted alone."""
        result = one_group(self._result, values)
        alone = copy.copy(self)
        alone._settings = replace(self._settings, by=None)
        alone._become(result, self._as_pandas)
        return alone

    @property
    def depth(self) -> Any:
        """A row a subject: `id`, `n_obs`, `mbd`, `mbd_u`, `depth`, `rank`, the outlier flags,
        `p_value` and `reason`."""
        return self._table("depth")

    @property
    def curves(self) -> Any:
        """A row a subject: `id`, and `estimate` and `sd` as arrays on `grid`; with `bands`, `lower`
        and `upper` too."""
        return self._table("curves")

    @property
    def observations(self) -> Any:
        """A row an observation: `id`, `time`, `value`, what the subject's other visits make
        `expected`, the standardised residual `z`, and whether it is `suspect`."""
        return self._table("observations")

    @property
    def alpha(self) -> float | None:
        """The α of MBD_U; None where no α* exists, and `depth` is then plain MBD."""
        return self._model.alpha

    @property
    def grid(self) -> Array:
        """The times of the curves. Dates are days since 1970."""
        return self._model.method.design.grid.copy()

    @property
    def info(self) -> dict[str, Any]:
        """What `run.json` records: counts, ρ(α), warnings, timings and settings."""
        return self._result.record

    @property
    def summary(self) -> Any:
        """A pandas DataFrame with a row for each `time` of the grid: the `median` curve, the
        `trimmed_mean`, and the 50% central region, `central_lower` to `central_upper`."""
        import pandas as pd

        return pd.DataFrame({"time": self.grid, **self._contents().summary["curves"]})

    def figures(self) -> dict[str, Any]:
        """The report's plots as matplotlib figures, by name."""
        from .report.figures import figures

        return figures(self._contents())

    def plot(self, ids: Any) -> Any:
        """A matplotlib figure of these fitted subjects: curve, 95% band and observations, with
        suspect ones marked. A loaded model has observations if it was saved with them."""
        from .report.figures import subject_panels
        from .report.portraits import portraits

        contents = replace(self._contents(), model=self._model)
        return subject_panels(contents, portraits(self._result, ids))

    def report(self) -> str:
        """The report, one self-contained HTML page."""
        from .report.page import page

        return page(self._contents())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the output folder that `sparsedepth run` would, and any tables that were named."""
        result, overwrite = self._result, overwrite or self._settings.overwrite
        output = result.engine.files(Settings(output=path).output or "")  # type: ignore[arg-type]
        job.check_outputs(result.engine, self._settings, output, overwrite)
        with folder.publishing(output, overwrite) as staged:
            result.write(staged)
        result.write_tables(output)

    def close(self) -> None:
        """Free the cached or scratch data behind Spark's `depth` and `curves`.

        Use or save those first. `transform` and the report go on working.
        """
        if self._fitted is not None:
            self._fitted.engine.close()
        while self._scoring:
            self._scoring.pop().close()

    def _repr_html_(self) -> str | None:
        from .report.page import fragment

        return None if self._fitted is None else fragment(self._contents())

    def __repr__(self) -> str:
        chosen = {own.name: getattr(self._settings, own.name) for own in fields(Settings)}
        changed = (f"{n}={v!r}" for n, v in chosen.items() if v != getattr(Settings, n))
        return f"SparseDepth({', '.join(changed)})"

    def _become(self, result: Result, as_pandas: bool) -> None:
        self._fitted, self._as_pandas = result, as_pandas
        self._frames: dict[str, Any] = {}

    def _table(self, name: str) -> Any:
        if name not in self._result.tables:
            raise InputError(f"this result was saved without {name}")
        if name not in self._frames:
            self._frames[name] = _in_kind(self._result.tables[name].frame(), self._as_pandas)
        return self._frames[name]

    @property
    def _result(self) -> Result:
        if self._fitted is None:
            raise InputError("the model is not fitted yet: call fit() first")
        return self._fitted

    @property
    def _model(self) -> Model:
        if self._result.model is None:
            raise InputError("each group has its own: see `groups`, or pick one with `group(...)`")
        return self._result.model

    def _contents(self) -> Any:
        from .report.contents import Contents

        return Contents.of(self._result)

    def _engine_for(self, frame: Any) -> Engine:
        if not _is_spark(frame) and not hasattr(frame, "iloc"):
            raise InputError(f"expected a Spark or pandas DataFrame, not {type(frame).__name__}")
        name = self._settings.engine if self._engine_chosen or _is_spark(frame) else "memory"
        return _engine(
            name, self._settings.scratch, frame.sparkSession if _is_spark(frame) else None
        )

    def _open(self, engine: Engine, frame: Any, times_only: Settings | None = None) -> Source:
        if isinstance(engine, MemoryEngine) and _is_spark(frame):
            local.check_size(frame.count())
            frame = frame.toArrow() if hasattr(type(frame), "toArrow") else frame.toPandas()
        elif not isinstance(engine, MemoryEngine) and not _is_spark(frame):
            frame = engine.spark.createDataFrame(frame)  # type: ignore[attr-defined]
        return engine.adopt(frame, times_only or self._settings, valued=times_only is None)


SparseDepth.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.Parameter(own.name, inspect.Parameter.KEYWORD_ONLY, default=own.default)
        for own in fields(Settings)
        if own.name not in _PLACES
    ]
)


def load(path: str | os.PathLike[str], **settings: Any) -> SparseDepth:
    """Open the output folder of `sparsedepth run` or `SparseDepth.save`.

    Keywords say how new data differs from the fitted data, as in `value_col="count"`. `depth` and
    `curves` are Spark DataFrames where this process has a Spark session, and otherwise pandas.
    """
    active = _active_session()
    name = settings.get("engine", "memory" if active is None else "spark")
    engine = _engine(name, None, active)
    place = engine.files(os.fspath(path))
    if (verb := folder.read_record(place)["verb"]) != "run":
        raise InputError(
            f"{place} holds the result of `{verb}`, which has no model: only `run` fits one"
        )
    result = job.open_result(engine, place)
    for field in fields(Settings):
        if field.name in settings and "score" not in field.metadata["verbs"]:
            raise InputError(f"{field.name!r} is fixed by the saved model")

    stored = {name: getattr(result.settings, name) for name in (*_FITTED, *model_store.READING)}
    loaded = SparseDepth(**(stored | settings))
    job.check_groups(stored["by"], loaded._settings.by)
    result = replace(result, settings=replace(loaded._settings, **stored, no_curves=False))
    loaded._become(result, as_pandas=name == "memory")
    return loaded


_FITTED = {own.name for own in fields(Settings) if "score" not in own.metadata["verbs"]}


def band_depth(curves: ArrayLike, *, grid: ArrayLike | None = None, ties: str = "midrank") -> Array:
    """The modified band depth of dense curves, one a row (López-Pintado and Romo 2009).

    It is the share of the time that a curve spends inside the band between two curves of the
    sample, averaged over all pairs. On an unequal `grid`, a point weighs as much as its spacing.

    >>> band_depth([[0, 0], [1, 1], [2, 2], [3, 3]]).round(3)
    array([0.5  , 0.833, 0.833, 0.5  ])
    """
    try:
        matrix = np.asarray(curves, dtype=np.float64)
        times = np.arange(matrix.shape[-1]) if grid is None else np.asarray(grid, dtype=np.float64)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"curves must be a matrix of numbers: {error}") from None
    if matrix.ndim != 2 or len(matrix) < 2 or not matrix.size:
        raise InputError(
            f"curves must be a matrix with 2 rows or more, not of shape {matrix.shape}"
        )
    if not np.isfinite([matrix.min(), matrix.max()]).all():
        raise InputError("curves hold missing or infinite values; for sparse data use SparseDepth")
    if times.shape != matrix.shape[1:] or not (
        np.all(np.diff(times) > 0) and np.isfinite(times).all()
    ):
        raise InputError(f"grid must be {matrix.shape[1]} increasing times, one for each column")
    scorer = Scorer(len(matrix), grid_weights(times), Settings(ties=ties).ties)
    workers = cores() if matrix.size > 100_000 else 1
    return scorer.within(matrix.T[:, None], partial(parallel_map, workers=workers)).mbd


def _is_spark(frame: Any) -> bool:
    return hasattr(type(frame), "mapInArrow")


def _active_session() -> Any:
    if "pyspark.sql" not in sys.modules:
        return None
    return sys.modules["pyspark.sql"].SparkSession.getActiveSession()


def _engine(name: str, scratch: str | None, spark: Any) -> Engine:
    if name == "memory":
        return MemoryEngine()
    from .spark import session
    from .spark.engine import SparkEngine

    return SparkEngine(spark or session.current() or session.start_local(), scratch)


def _in_kind(frame: Frame, as_pandas: bool) -> Any:
    if isinstance(frame, pa.Table):
        if as_pandas:
            return frame.to_pandas()
        from .spark.engine import to_spark

        return to_spark(_active_session(), frame)
    return frame.toPandas() if as_pandas else frame
