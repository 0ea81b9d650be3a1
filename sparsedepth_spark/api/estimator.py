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
from ..pipeline import dispatch, job, recent, verbs
from ..pipeline.groups.models import GroupModels
from ..pipeline.lookup import one_group
from ..pipeline.result import Progress, Result
from ..pipeline.task import ANSWER, Task, Verb
from ..settings import Settings
from ..stats.predict.model import Limits
from ..stored import store
from ..stored.fitted import FittedModel
from . import centiles, frames, order, progress
from .keywords import SIGNATURE, Keywords
from .pictures import Pictures


class SparseDepth(Keywords, Pictures):
    """Depth of sparsely observed curves.

    Each subject's curve and its uncertainty are reconstructed by bootstrapped functional PCA, and
    the curves are ranked by modified band depth: plain (MBD), and with their confidence bands
    (MBD_U). The method is Sguera and López-Pintado's, *A notion of depth for sparse functional
    data*. Spark, pandas, Polars and Arrow tables are each answered in kind. A fitted model can be
    pickled, and has its results as attributes, such as `depth`, `curves` and `observations`.

    Parameters
    ----------
    id_col, time_col, value_col : str
        The input's columns; by default `id`, `time` and `value`.
    **settings
        Any other flag of `sparsedepth run`, with underscores, such as `covariates`, `by` or
        `bootstrap`. `sparsedepth run --help` lists them.

    Examples
    --------
    The other examples go on from this `visits` and this `model`.

    >>> import pandas as pd
    >>> from sparsedepth_spark import SparseDepth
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
        """Reconstruct and rank the subjects of a table.

        A fit that takes over five seconds names its stages on standard error, unless the logger
        `sparsedepth_spark` has been given a level.

        Parameters
        ----------
        frame : DataFrame
            A Spark, pandas, Polars or Arrow table, by default with a row an observation.
        y : None
            Ignored. It is there for scikit-learn.

        Returns
        -------
        SparseDepth
            The model itself.

        Examples
        --------
        >>> len(SparseDepth(bootstrap=0).fit(visits).depth)
        9
        """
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
        """`fit`, and then `transform` of the same subjects.

        Parameters
        ----------
        frame : DataFrame
            A Spark, pandas, Polars or Arrow table, by default with a row an observation.
        y : None
            Ignored. It is there for scikit-learn.

        Returns
        -------
        DataFrame
            What `transform` returns.

        Examples
        --------
        >>> SparseDepth(bootstrap=0).fit_transform(visits)["n_obs"].tolist()
        [4, 4, 4, 4, 4, 4, 4, 4, 4]
        """
        return self.fit(frame).transform(frame)

    def transform(self, frame: Any) -> Any:
        """Score new subjects against the fitted ones, with no refit.

        Parameters
        ----------
        frame : DataFrame
            New subjects, laid out as the fitted ones were. Where a row of a local table is a
            subject, the rows keep their order and their index.

        Returns
        -------
        DataFrame
            A row a subject: `percentile`, `estimate`, `sd`, and the columns of `depth` but
            `q_value`. After a fit with `label_col`, the label gives way to `predicted` and its
            `probability`.

        Examples
        --------
        >>> new = pd.DataFrame({"id": ["mid", "top"], "time": 2, "value": [4.3, 8.1]})
        >>> model.transform(new).nlargest(1, "depth")["id"].item()
        'mid'
        """
        engine = self._engine_for(frame)
        source = frames.source_of(engine, frame, replace(self._settings.for_new_data, since=None))
        return self._answer(engine, verbs.TRANSFORM, [source], frame)

    def monitor(
        self, frame: Any, since: Any, *, arrival_col: str | None = None, previous: Any = None
    ) -> Any:
        """Say who has changed.

        Parameters
        ----------
        frame : DataFrame
            The new visits, and their subjects' history.
        since : number, date or str
            Visits at or after this time are new.
        arrival_col : str, optional
            A column, such as the time of loading, that is compared with `since` in place of the
            time.
        previous : DataFrame, optional
            The earlier days' alerts, concatenated. Each incident is then `new` exactly once.

        Returns
        -------
        DataFrame
            A row for each subject that has a new visit or has fallen silent: `id`, the latest
            visit's `time` and `value`, what was `expected`, and the `p_value` and `q_value` of the
            new visits. An alert also has its `onset`, its `reason`, and the `status` `new` or
            `continuing`.

        Examples
        --------
        >>> today = visits.copy()
        >>> today.loc[(today["id"] == 3) & (today["time"] == 7), "value"] += 2
        >>> model.monitor(today, since=7).query("status == 'new'")["id"].tolist()
        [3]
        """
        if since is None:
            raise InputError("since must be a number or a date")
        engine = self._engine_for(frame)
        settings = self._settings
        settings = replace(settings, since=since, arrival_col=arrival_col or settings.arrival_col)
        source = frames.source_of(engine, frame, settings.for_new_data)
        if previous is None:
            earlier = recent.earlier_alerts(engine, settings)
        else:
            earlier = [
                recent.adopted(
                    frames.source_of(engine, previous, recent.of_alerts(settings), False)
                )
            ]
        return self._answer(engine, verbs.MONITOR, [source, *earlier], frame, settings.since)

    def predict(
        self, observations: Any, at: Any, *, noise: bool = False, level: float = 0.95
    ) -> Any:
        """Give subjects' curves at times of your choosing.

        A subject with no observations gets the mean curve, and a time outside the domain nulls.
        With exposure or trials, `estimate` is the rate, or the count if `at` has that column.

        Parameters
        ----------
        observations : DataFrame
            What is known of the subjects.
        at : DataFrame
            The wanted ids and times. It also has the measure if there are several, and any
            covariates that `observations` lack.
        noise : bool
            Give the limits of a new observation, and not of the curve.
        level : float
            The probability that the limits hold.

        Returns
        -------
        DataFrame
            A row for each of `at`, in no particular order: `id`, `time`, `estimate`, `lower` and
            `upper`.

        Examples
        --------
        >>> at = pd.DataFrame({"id": [4], "time": [3]})
        >>> model.predict(visits, at)["estimate"].round(1).item()
        4.3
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
        """Give a reference chart: the centiles of one observation of an ordinary subject.

        Parameters
        ----------
        at : DataFrame
            The time, and any covariates, groups and measure. It is brought to the driver.
        levels : sequence of float
            The wanted centiles, between 0 and 100.

        Returns
        -------
        DataFrame
            The rows of `at`, with a column such as `p3` for each level.

        Examples
        --------
        >>> model.centiles(pd.DataFrame({"time": [0]}), levels=[50])["p50"].round().item()
        4.0
        """
        chart, said = centiles.at_rows(self._result, self._settings, frames.as_arrow(at), levels)
        for message in dict.fromkeys(said):
            warnings.warn(message, stacklevel=2)
        return frames.in_kind(chart, frames.kind_of(at))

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
        settings = replace(settings, kinds=fitted.kinds)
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
        """Pick the model of one group, or of one measure, as if it had been fitted alone.

        Parameters
        ----------
        *values
            A value for each column of `by`. With several measures, a last value names one.

        Returns
        -------
        SparseDepth
            A fitted model. A measure's depths are its rows of `measures`.

        Examples
        --------
        >>> both = pd.concat([visits.assign(site="north"), visits.assign(site="south")])
        >>> len(SparseDepth(by="site", bootstrap=0).fit(both).group("north").depth)
        9
        """
        result = one_group(self._result, values)
        changes = {
            name: getattr(result.settings, name) for name in ("by", "measure_col", "measures")
        }
        if result.settings.value_col != self._result.settings.value_col:
            changes["value_col"] = result.settings.value_col
        one = SparseDepth(**(self._given | changes))
        one._become(result, self._kind)
        return one

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the output folder that `sparsedepth run` would, and any tables that were named.

        Parameters
        ----------
        path : str or path
            The folder, as a path or a URI.
        overwrite : bool
            Replace an earlier result there.

        Examples
        --------
        >>> import os
        >>> model.save("saved")
        >>> sorted(os.listdir("saved"))
        ['curves', 'depth', 'model', 'run.json', 'summary.json']
        """
        result = self._result
        overwrite = overwrite or self._settings.overwrite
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

        Examples
        --------
        >>> model.close()
        >>> len(model.transform(visits))
        9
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
        name = self._settings.engine
        if name == "auto":
            name = "spark" if on_spark else "memory"
        return frames.engine_named(
            name, self._settings.scratch, frame.sparkSession if on_spark else None
        )


def load(path: str | os.PathLike[str], **settings: Any) -> SparseDepth:
    """Open the output folder of `sparsedepth run` or `SparseDepth.save`, or its `model/` alone.

    Parameters
    ----------
    path : str or path
        The folder, as a path or a URI.
    **settings
        How new data differ from the fitted data, as in `value_col="count"`.

    Returns
    -------
    SparseDepth
        A fitted model. Its tables are Spark DataFrames if this process has a Spark session, and
        otherwise pandas ones. `engine="memory"` asks for pandas.

    Examples
    --------
    >>> from sparsedepth_spark import load
    >>> model.save("fit")
    >>> load("fit", engine="memory").depth.equals(model.depth)
    True
    """
    active = frames.active_session()
    if (name := settings.get("engine") or "auto") == "auto":
        name = "memory" if active is None else "spark"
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


_FITTED = {setting.name for setting in fields(Settings) if "score" not in setting.metadata["verbs"]}
