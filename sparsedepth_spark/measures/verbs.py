"""`run`, `score`, `transform` and `predict` on several measures."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..engines.base import Blocks, Engine, Source
from ..engines.threads import one_blas_thread
from ..errors import Unfittable
from ..method import pipeline, scoring
from ..method.fitting import Fitted, fit_model
from ..method.result import Computed, Progress, Result
from ..model.curve_model import JointModel
from ..settings import Settings
from ..stages import forecast, rank, tables
from ..stages.found import Found
from . import outcome
from .job import Job, by_name
from .linking import Linker, couple
from .splitting import named

_NO_MODEL = "no model was fitted for this measure"


def run(engine: Engine, source: Source, settings: Settings, progress: Progress) -> Result:
    """If no measure can be fitted, the result has no model, and its `status` says why."""
    with one_blas_thread():
        job = Job.of(engine, source, settings, progress, None)
        fitted: dict[str, Fitted] = {}
        for name, own in job.census.measures.items():
            with progress.stage(f"fit {name}"):
                try:
                    subjects, quiet = job.of_measure(name), job.progress_of(name)
                    fitted[name] = fit_model(engine, subjects, own.tally, job.plain, quiet)
                except Unfittable as error:
                    job.refusals[name] = f"not fitted: {error}"
        if not fitted:
            return job.result("run", job.link(Linker({}, None))[0])

        with progress.stage("couple"):
            methods = {name: own.method for name, own in fitted.items()}
            coupling, evening = couple(engine, job.blocks, methods, job.census.subjects)
            linked, total = job.link(Linker(methods, coupling))
        for place, name in enumerate(fitted):
            with progress.stage(f"rank {name}"):
                own_source, tally = job.input_of(name)
                job.results[name] = pipeline.rank_fitted(
                    engine, own_source, linked.under(place), tally, fitted[name], job.plain,
                    job.progress_of(name),
                )  # fmt: skip
        with progress.stage("rank"):
            models: Any = tuple(own.model for own in job.results.values())
            scored = job.joined(linked, list(fitted), models, evening, total)
            part = partial(Found.of, total=total)
            ranked, depths, found, _ = rank.order_by_depth(scored, total, engine.parallelism, part)
            names = pa.concat_arrays([job.census.measures[name].value for name in fitted])
            model = JointModel(names, models, coupling, evening, depths)
            return replace(job.result("run", linked, model, ranked, found), model=model)


def score(
    engine: Engine, source: Source, settings: Settings, progress: Progress, model: JointModel | None
) -> Result:
    with one_blas_thread():
        job, models = Job.of(engine, source, settings, progress, model), by_name(model)
        job.refusals |= dict.fromkeys(job.census.measures.keys() - models.keys(), _NO_MODEL)
        with progress.stage("couple"):
            linked, total = job.link(_linker(model))
        for place, (name, own) in enumerate(models.items()):
            if name in job.census.measures:
                with progress.stage(f"score {name}"):
                    own_source, tally = job.input_of(name)
                    subjects, tally = scoring.suited(linked.under(place), tally, own)
                    if tally.subjects + tally.empty_subjects:
                        job.results[name] = scoring.score_grouped(
                            engine,
                            own_source,
                            subjects,
                            tally,
                            own,
                            job.plain,
                            job.progress_of(name),
                        )
        if model is None or not total:
            return job.result("score", linked)
        with progress.stage("score"):
            scored = job.joined(linked, list(models), model.models, model.evening, total)
            placed = scored.map(partial(scoring.placed, depths=model.depths))
            ranked, found = placed.keep_with(partial(Found.of, total=total))
            return job.result("score", linked, model, ranked, found)


def transform(
    engine: Engine, source: Source, settings: Settings, model: JointModel | None
) -> scoring.Answer:
    """The depths of `score`, without the q-values. The engine keeps blocks until it is closed."""
    result = score(engine, source, settings, Progress(), model)
    depth: Any = result.tables["depth"]
    names = tuple(name for name in depth.table.names if name != "q_value")
    table = replace(depth, table=replace(depth.table, names=names))
    return scoring.Answer(table, result.facts["rows_dropped"])


def predict_at(
    engine: Engine,
    source: Source,
    at: Source,
    settings: Settings,
    model: JointModel | None,
    noise: bool,
) -> scoring.Answer:
    """A measure that was not fitted gets nulls."""
    models, known = by_name(model), None if model is None else model.names
    job = Job.of(engine, source, settings, Progress(), model, may_be_empty=True)
    linked = job.link(replace(_linker(model), lacking=True))[0]
    layout, order = at.layout, list(models)

    def wanted(table: pa.Table, place: int) -> list[pa.Table]:
        places, _, names = named(table, layout, known)
        codes = np.array([*(order.index(name) if name in order else -1 for name in names), -1])
        return [rows] if len(rows := table.filter(pa.array(codes[places] == place))) else []

    answers = at.ungrouped().flat_map(partial(wanted, place=-1)).map(forecast.unanswered)
    for place, (name, own) in enumerate(models.items()):
        subjects, observations = linked.under(place), job.census.subjects
        if name in job.census.measures:
            subjects, tally = scoring.suited(subjects, job.input_of(name)[1], own)
            observations += tally.observations
        forecaster = forecast.Forecaster(own, layout, job.plain, noise)
        rows = at.ungrouped().flat_map(partial(wanted, place=place))
        answers = answers.union(
            forecaster.checked(
                subjects, observations, replace(at, ungrouped=partial(_itself, rows))
            )
        )
    schema = forecast.schema_of(at)
    schema = schema.set(0, schema[0].with_name(str(settings.measure_heading)))
    renamed = answers.map(lambda rows: rows.rename_columns(schema.names))
    return scoring.Answer(
        Computed(engine, renamed, tables.Ready(schema)), outcome.dropped(job.census)
    )


def _itself(blocks: Blocks[pa.Table]) -> Blocks[pa.Table]:
    return blocks


def _linker(model: JointModel | None) -> Linker:
    methods = {name: own.method for name, own in by_name(model).items()}
    return Linker(methods, None if model is None else model.coupling)
