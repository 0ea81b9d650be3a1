"""The Python interface."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from ..engines.base import Engine, Source
from ..errors import InputError
from ..io import folder
from ..model import store
from ..model.fitted import FittedModel
from ..pipeline import dispatch, job, recent, verbs
from ..pipeline.groups.models import GroupModels
from ..pipeline.lookup import one_group
from ..pipeline.result import Progress, Result
from ..pipeline.task import ANSWER, Task, Verb
from ..settings import Settings
from ..stats.fpca.model import Limits
from . import centiles, frames, order, progress
from .keywords import SIGNATURE, Keywords
from .pictures import Pictures


class SparseDepth(Keywords, Pictures):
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

    __signature__ = SIGNATURE

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._scoring: list[Engine] = []  # that keep blocks behind an answer

    def fit(self, frame: Any, y: Any = None) -> SparseDepth:
        """Reconstruct and rank the subjects of a DataFrame. Returns the model itself."""
        dispatch.check_names(self._settings)
        engine = self._engine_for(frame)
        try:
            with progress.shown(engine.labelling) as labelling:
                settings = replace(self._settings, levels=frames.levels_of(frame, self._settings))
                source = frames.source_of(engine, frame, settings)
                sources = [source, *recent.earlier_alerts(engine, settings)]
                task = Task(verbs.RUN, engine, sources, settings, Progress(labelling=labelling))
                result = dispatch.carry_out(task)
            result.progress.labelling = engine.labelling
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

        A row a subject: `percentile`, `estimate`, `sd`, and the columns of `depth` but `q_value`.
        After a fit with `label_col`, the label gives way to `predicted` and its `probability`.
        Where a row of a local `frame` is a subject, the rows keep their order and their index.
        """
        engine = self._engine_for(frame)
        source = frames.source_of(engine, frame, replace(self._settings.for_new_data, since=None))
        return self._answer(engine, verbs.TRANSFORM, [source], frame)

    def monitor(
        self, frame: Any, since: Any, *, arrival_col: str | None = None, previous: Any = None
    ) -> Any:
        """Who has changed: a row for each subject of `frame` with a visit at or after `since`.

        `frame` holds the history too. The columns are `id`, the latest visit's `time`, `value` and
        what was `expected`; the `p_value` and `q_value` of the new visits, given the earlier ones;
        and for an alert its `onset`, its `status` of `new` or `continuing`, and its `reason`.
        A subject that has fallen `silent` has a row too. Give the earlier days' alerts as
        `previous`, concatenated, and each incident is `new` exactly once.
        """
        if since is None:
            raise InputError("since must be a number or a date")
        engine, own = self._engine_for(frame), self._settings
        own = replace(own, since=since, arrival_col=arrival_col or own.arrival_col)
        source = frames.source_of(engine, frame, own.for_new_data)
        if previous is None:
            earlier = recent.earlier_alerts(engine, own)
        else:
            earlier = [
                recent.adopted(frames.source_of(engine, previous, recent.of_alerts(own), False))
            ]
        return self._answer(engine, verbs.MONITOR, [source, *earlier], frame, own.since)

    def predict(
        self, observations: Any, at: Any, *, noise: bool = False, level: float = 0.95
    ) -> Any:
        """The curves of the subjects in `observations`, at the ids and times in `at`.

        A row for each of `at`, in no particular order: `id`, `time`, `estimate`, and its limits
        `lower` and `upper` at this `level`. With `noise` they are the limits of a new observation.
        A subject with no observations gets the mean curve, and a time outside the domain nulls.
        With several measures, `at` names the measure too. Covariates that `observations` lack are
        taken from `at`. With exposure, `estimate` is the rate, or the count if `at` has exposure.
        """
        engine = self._engine_for(observations)
        settings = replace(self._settings.for_new_data, since=None, start_col=None, end_col=None)
        plain = replace(settings, layout="long", origin_col=None, where=None, partitions=None)
        plain = replace(plain, measure_col=settings.measure_heading, measures=None)
        if isinstance(level, bool) or not (isinstance(level, float) and 0 < level < 1):
            raise InputError(f"level must be a number between 0 and 1, such as 0.8, not {level!r}")
        limits = Limits("noise" if noise else settings.band_kind, round(1 - level, 15))
        held = frames.with_columns(observations, settings.all_covariates)
        source = frames.source_of(engine, held, settings)
        wanted = frames.source_of(engine, at, plain, valued=False)
        return self._answer(engine, verbs.PREDICT, [source, wanted], observations, limits=limits)

    def centiles(self, at: Any, levels: Sequence[float] = (3, 50, 97)) -> Any:
        """A reference chart: the rows of `at`, which has the time and any covariates, groups and
        measure, with a column such as `p3` for each of the `levels`.

        They are the centiles of one observation of an ordinary subject. `at` comes to the driver.
        """
        found, said = centiles.at_rows(self._result, self._settings, frames.as_arrow(at), levels)
        for message in dict.fromkeys(said):
            warnings.warn(message, stacklevel=2)
        return frames.in_kind(found, frames.kind_of(at))

    def _answer(
        self,
        engine: Engine,
        verb: Verb,
        sources: list[Source],
        like: Any,
        since: Any = None,
        **more: Any,
    ) -> Any:
        fitted = self._result.settings
        levels = self._settings.levels or fitted.levels
        settings = replace(self._settings.for_new_data, label_col=fitted.label_col, levels=levels)
        settings = replace(settings, since=since, timezone=settings.timezone or fitted.timezone)
        job.check_columns(vars(self._result.settings), settings)
        if settings.by or settings.measure_heading or since is not None:
            self._scoring.append(engine)
        model = GroupModels.of(self._result, engine) if settings.by else self._result.model
        task = Task(verb, engine, sources, settings, Progress(quiet=True), model, **more)
        result = dispatch.carry_out(task)
        for said in result.progress.warnings:
            warnings.warn(said, stacklevel=3)
        if since is None and (outside := result.facts["rows_dropped"].get("outside_domain")):
            warnings.warn(
                f"{outside:,} observations were left out, as their times are outside the fitted "
                "range: fit with a wider `domain` to use them",
                stacklevel=3,
            )
        answer = result.tables[ANSWER].frame()
        if verb is verbs.TRANSFORM:
            return order.like_rows(answer, like, settings.for_new_data)
        return frames.in_kind(answer, frames.kind_of(like))

    def group(self, *values: Any) -> SparseDepth:
        """With `by`, the model of the group with these values, as if it were fitted alone.

        With several measures, a last value names one, whose depths are its rows of `measures`.
        """
        result = one_group(self._result, values)
        own = {name: getattr(result.settings, name) for name in ("by", "measure_col", "measures")}
        if result.settings.value_col != self._result.settings.value_col:
            own["value_col"] = result.settings.value_col
        one = SparseDepth(**(self._given | own))
        one._become(result, self._kind)
        return one

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the output folder that `sparsedepth run` would, and any tables that were named."""
        result, overwrite = self._result, overwrite or self._settings.overwrite
        if result.detached or not result.facts:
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

    def _engine_for(self, frame: Any) -> Engine:
        on_spark = frames.kind_of(frame) == frames.SPARK
        name = self._given.get("engine") or ("spark" if on_spark else "memory")
        return frames.engine_named(
            name, self._settings.scratch, frame.sparkSession if on_spark else None
        )


def load(path: str | os.PathLike[str], **settings: Any) -> SparseDepth:
    """Open the output folder of `sparsedepth run` or `SparseDepth.save`, or its `model/` alone.

    Keywords say how new data differs from the fitted data, as in `value_col="count"`. `depth` and
    `curves` are Spark DataFrames where this process has a Spark session, and otherwise pandas.
    """
    active = frames.active_session()
    name = settings.get("engine") or ("memory" if active is None else "spark")
    engine = frames.engine_named(name, None, active)
    place = engine.files(os.fspath(path))
    if (place / "model.json").exists():
        return scoring_with(FittedModel.load(place), **settings)
    job.require_model(place)
    result = job.open_result(engine, place)
    for field in fields(Settings):
        if field.name in settings and "score" not in field.metadata["verbs"]:
            raise InputError(f"{field.name!r} is fixed by the saved model")

    stored = {name: getattr(result.settings, name) for name in _FITTED}
    stored |= store.reading_of(result.settings)
    loaded = SparseDepth(**job.over(stored, settings))
    job.check_columns(stored, loaded._settings)
    result = replace(result, settings=replace(loaded._settings, **stored, no_curves=False))
    loaded._become(result, frames.PANDAS if name == "memory" else frames.SPARK)
    return loaded


def scoring_with(fitted: FittedModel, **settings: Any) -> SparseDepth:
    """One that can transform and predict. Keywords are as those of `load`."""
    model = SparseDepth(**job.over(fitted.settings, settings))
    model._become(Result.of(fitted), frames.PANDAS)
    return model


def fitted_of(model: SparseDepth) -> FittedModel:
    return model._result.fitted_model()


_FITTED = {own.name for own in fields(Settings) if "score" not in own.metadata["verbs"]}
