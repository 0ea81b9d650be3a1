"""The Python interface."""

from __future__ import annotations

import inspect
import os
from dataclasses import asdict, fields, replace
from typing import Any

import pyarrow as pa

from . import frames, job
from .core import Array
from .core.model import Model
from .engines.base import Engine, Source
from .errors import InputError
from .groups import verbs
from .groups.lookup import one_group
from .io import folder, model_store
from .method import scoring
from .method.result import MODELS, Progress, Result, moved
from .settings import Settings

_PLACES = ("input", "input_table", "input_format", "model", "output")  # the command line's alone


class SparseDepth:
    """Depth of sparsely observed curves (Sguera and López-Pintado, *A notion of depth for sparse
    functional data*).

    Each subject's curve and its uncertainty are reconstructed by bootstrapped functional PCA, and
    the curves are ranked by modified band depth: plain (MBD), and with their confidence bands
    (MBD_U). The keywords are the names of the flags of `sparsedepth run`. Spark, pandas, Polars
    and Arrow tables are each answered in kind. A fitted model can be pickled.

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
        self._settings = Settings.of(_without_open_engine(settings))
        self._given = settings
        self._fitted: Result | None = None
        self._kind = frames.PANDAS
        self._frames: dict[str, Any] = {}
        self._scoring: list[Engine] = []  # that keep blocks behind an answer

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Every keyword, as scikit-learn expects. `engine` is None where the data decides."""
        names = (field.name for field in fields(Settings) if field.name not in _PLACES)
        return {name: getattr(Settings, name) for name in names} | {"engine": None} | self._given

    def set_params(self, **settings: Any) -> SparseDepth:
        """Change keywords. What was fitted stays as it is until the next `fit`."""
        changed = SparseDepth(**(self._given | settings))
        self._settings, self._given = changed._settings, changed._given
        return self

    def fit(self, frame: Any, y: Any = None) -> SparseDepth:
        """Reconstruct and rank the subjects of a DataFrame. Returns the model itself."""
        verbs.check_names(self._settings)
        engine = self._engine_for(frame)
        progress = Progress(labelling=engine.labelling)
        try:
            source = frames.source_of(engine, frame, self._settings)
            result = job.compute(engine, "run", source, self._settings, progress)
        except BaseException:
            engine.close()
            raise
        self._become(result, frames.kind_of(frame))
        return self

    def fit_transform(self, frame: Any, y: Any = None) -> Any:
        """`fit`, and then `transform` of the same subjects."""
        return self.fit(frame).transform(frame)

    def transform(self, frame: Any) -> Any:
        """Score new subjects against the fitted ones, with no refit.

        A row a subject: the columns of `depth`, then `percentile`, `estimate` and `sd`.
        """
        engine = self._engine_for(frame)
        source = frames.source_of(engine, frame, self._settings)
        job.check_groups(self._result.settings.by, self._settings.by)
        if self._settings.by:
            return self._by_group(engine, "transform", [source], frame)
        scored = scoring.transform(engine, source, self._settings, self._model)
        return frames.in_kind(scored.frame(), frames.kind_of(frame))

    def predict(self, observations: Any, at: Any, *, noise: bool = False) -> Any:
        """The curves of the subjects in `observations`, at the ids and times in `at`.

        A row for each of `at`, in no particular order: `id`, `time`, `estimate`, and its 95% limits
        `lower` and `upper`. With `noise` they are the limits of a new observation. A subject with
        no observations gets the mean curve, and a time outside the domain nulls.
        """
        engine = self._engine_for(observations)
        plain = replace(self._settings, layout="long", origin_col=None, where=None, partitions=None)
        source = frames.source_of(engine, observations, self._settings)
        wanted = frames.source_of(engine, at, plain, valued=False)
        job.check_groups(self._result.settings.by, self._settings.by)
        if self._settings.by:
            return self._by_group(engine, "predict", [source, wanted], observations, noise)
        found = scoring.predict_at(engine, source, wanted, self._settings, self._model, noise)
        return frames.in_kind(found.frame(), frames.kind_of(observations))

    def _by_group(
        self, engine: Engine, verb: str, sources: list[Source], like: Any, noise: bool = False
    ) -> Any:
        models = moved(self._result.tables[MODELS], engine)
        self._scoring.append(engine)
        result = verbs.carry_out(engine, verb, sources, self._settings, Progress(), models, noise)
        return frames.in_kind(result.tables[verbs.ANSWER].frame(), frames.kind_of(like))

    @property
    def groups(self) -> Any:
        """With `by`, a row a group: its status, size, grid, fit, α, flags and warnings."""
        if not self._result.settings.by:
            raise InputError("there are no groups: the model was fitted without `by`")
        return self._table("groups")

    def group(self, *values: Any) -> SparseDepth:
        """With `by`, the model of the group with these values, as if it were fitted alone."""
        result = one_group(self._result, values)
        alone = SparseDepth(**(self._given | {"by": None}))
        alone._become(result, self._kind)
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
    def scores(self) -> Any:
        """A row a subject: `id`, and `scores`, an array with one for each of the `components`."""
        return self._table("scores")

    @property
    def components(self) -> Any:
        """A row for each `time` of the grid: the `mean`, and the eigenfunctions `component_1`, ….

        They are of the whole sample's fit, on the modelled scale, and orthonormal over the domain
        taken as [0, 1]. A Spark model answers in pandas.
        """
        method = self._model.method
        mean = method.design.on_grid(method.fits.means[:1].T)[:, 0]
        functions = {f"component_{k}": f for k, f in enumerate(method.components.on_grid.T, 1)}
        table = pa.table({"time": self.grid, "mean": mean, **functions})
        return frames.in_kind(table, frames.PANDAS if self._kind == frames.SPARK else self._kind)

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
        if result.detached:
            raise result.lacking("depth")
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

    def __getstate__(self) -> dict[str, Any]:
        fitted = self._fitted and self._fitted.portable()
        kind = frames.PANDAS if self._kind == frames.SPARK else self._kind
        return vars(self) | {"_fitted": fitted, "_kind": kind, "_frames": {}, "_scoring": []}

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags  # only scikit-learn asks

        return Tags(None, TargetTags(required=False), TransformerTags(preserves_dtype=[]))

    def _repr_html_(self) -> str | None:
        from .report.page import fragment

        return None if self._fitted is None else fragment(self._contents())

    def __repr__(self) -> str:
        usual = Settings(estimator=self._settings.estimator), Settings
        chosen = asdict(self._settings).items()
        changed = (f"{n}={v!r}" for n, v in chosen if v != getattr(usual[n == "estimator"], n))
        return f"SparseDepth({', '.join(changed)})"

    def _become(self, result: Result, kind: str) -> None:
        self._fitted, self._kind, self._frames = result, kind, {}

    def _table(self, name: str) -> Any:
        if name not in self._result.tables:
            raise self._result.lacking(name)
        if name not in self._frames:
            self._frames[name] = frames.in_kind(self._result.tables[name].frame(), self._kind)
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
        on_spark = frames.kind_of(frame) == frames.SPARK
        name = self._given.get("engine") or ("spark" if on_spark else "memory")
        return frames.engine_named(
            name, self._settings.scratch, frame.sparkSession if on_spark else None
        )


def _without_open_engine(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value for name, value in settings.items() if name != "engine" or value is not None
    }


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
    active = frames.active_session()
    name = settings.get("engine") or ("memory" if active is None else "spark")
    engine = frames.engine_named(name, None, active)
    place = engine.files(os.fspath(path))
    job.require_model(place)
    result = job.open_result(engine, place)
    for field in fields(Settings):
        if field.name in settings and "score" not in field.metadata["verbs"]:
            raise InputError(f"{field.name!r} is fixed by the saved model")

    stored = {name: getattr(result.settings, name) for name in (*_FITTED, *model_store.READING)}
    stored |= {"date_order": "ymd"} if result.settings.date_order == "ymd" else {}
    loaded = SparseDepth(**(stored | settings))
    job.check_groups(stored["by"], loaded._settings.by)
    result = replace(result, settings=replace(loaded._settings, **stored, no_curves=False))
    loaded._become(result, frames.PANDAS if name == "memory" else frames.SPARK)
    return loaded


_FITTED = {own.name for own in fields(Settings) if "score" not in own.metadata["verbs"]}
