"""Each verb, once, for one group of subjects with one measure or several."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from ..engines.base import Blocks, union_of
from .fitting import fit_model
from .ingest import adjustment
from .ingest.cleaning import Ingester, ingest
from .measures.one import OneMeasure
from .measures.several import SeveralMeasures
from .outputs import forecast, tables
from .ranking import rank_dense, rank_fitted, unranked
from .result import Computed, Result
from .scoring import score_part
from .task import Part, Task, Verb


def _ingested(
    task: Task, keep: bool = True, for_forecast: bool = False
) -> OneMeasure | SeveralMeasures:
    with task.progress.stage("group"):
        if task.settings.measure_heading is None:
            return OneMeasure(task, keep, for_forecast)
        return SeveralMeasures(task, for_forecast)


def _remembering(task: Task, measures: OneMeasure | SeveralMeasures, part: Part) -> Part:
    """A job with a table of batches remembers, even while that table is empty."""
    settings = task.settings
    earlier = task.sources[1:]
    if not (earlier or (settings.alerts_table and settings.batch)):
        return part
    return part._replace(previous=[measures.wanted(source, part.name) for source in earlier])


def _run(task: Task) -> Result:
    """Sparse observations in; curves, depths and a model out."""
    engine = task.engine
    plain = task.settings.for_one_measure
    measures = _ingested(task)
    fitted = measures.each("fit", lambda part: fit_model(engine, part, plain))
    measures.couple(fitted)

    def ranked(part: Part) -> Result:
        return rank_fitted(engine, _remembering(task, measures, part), fitted[part.name], plain)

    return measures.joined(measures.each("rank", ranked))


def _score(task: Task) -> Result:
    """New subjects against a model: no refit, and no shuffle beyond grouping."""
    plain = task.settings.for_one_measure
    measures = _ingested(task)
    return measures.joined(
        measures.each(
            "score", lambda part: score_part(task.engine, _remembering(task, measures, part), plain)
        )
    )


def _transform(task: Task) -> Result:
    """What `score` gives, as one table. The input is checked now, and not when the table is
    used."""
    measures = _ingested(task, keep=task.engine.name == "memory")
    return task.answer(measures.transformed(), measures.dropped)


def _monitor(task: Task) -> Result:
    """The alerts of `score`, as one table."""
    return _only_alerts(task, _score(task))


def _only_alerts(task: Task, scored: Result) -> Result:
    alerts: Any = scored.tables["alerts"]
    answer = task.answer(alerts, scored.facts["rows_dropped"])
    return replace(
        answer, facts=answer.facts | {"alerts": scored.facts.get("alerts", {"subjects": 0})}
    )


def _predict(task: Task) -> Result:
    """The curves of the subjects of the first source, at the ids and times of the second."""
    measures = _ingested(task, keep=task.engine.name == "memory", for_forecast=True)
    at = task.sources[1]
    plain = task.settings.for_one_measure

    def answered(part: Part) -> Blocks[pa.Table]:
        forecaster = forecast.Forecaster(part.model, at.layout, plain, task.limits)
        size = part.tally.observations + part.tally.empty_subjects
        oddities = adjustment.described(part.subjects, part.tally, part.model.fpca.design, plain)[1]
        # A covariate that the observations lack is taken from the wanted rows.
        task.progress.warn(*(str(oddity) for oddity in oddities if oddity.kind != "missing"))
        wanted = measures.wanted(at, part.name)
        return forecaster.checked(part.subjects, size, wanted, task.progress.warn)

    answers = [*measures.each("predict", answered).values(), *measures.unanswered(at)]
    return task.answer(_forecasts(task, answers), measures.dropped)


def _forecasts(task: Task, parts: list[Blocks[pa.Table]]) -> Computed:
    schema = forecast.schema_of(task.sources[1])
    if (heading := task.settings.measure_heading) is not None:
        schema = schema.set(0, schema[0].with_name(heading))
    rows = union_of(parts)
    named = rows.map(lambda table: table.rename_columns(schema.names))
    return Computed(task.engine, named, tables.Ready(schema))


def _everyone(task: Task) -> Part:
    source = task.source
    scored = task.verb.scores
    ingester = Ingester(
        source.layout, task.settings, None if scored else task.settings.domain, None, scored
    )
    return Part("", source, *ingest(source, ingester), task.progress)


def _no_depths(task: Task) -> Result:
    return unranked(task, _everyone(task))


def _no_scores(task: Task) -> Result:
    _, _, subjects, tally, *_ = _everyone(task)
    words = tables.label_words(task.settings, tally, None)
    table = tables.Table(tally.output_id_type, tables.scored_columns(task.settings), words=words)
    nulls = Computed(task.engine, subjects.map(tables.unranked), table)
    return task.answer(nulls, {}, tally.subjects + tally.empty_subjects)


def _no_forecasts(task: Task) -> Result:
    return task.answer(_forecasts(task, [task.sources[1].ungrouped().map(forecast.unanswered)]), {})


_OF_FIT = "rho", "fit", "components", "noise_variance", "replicates_repaired", "likelihood"
RUN = Verb("run", _run, _no_depths, fits=True, of_each_group=_OF_FIT)
DEPTH = Verb("depth", rank_dense, _no_depths)
SCORE = Verb("score", _score, _no_depths, scores=True, of_each_group=("drift", "n_reference"))
TRANSFORM = Verb("transform", _transform, _no_scores, scores=True)
PREDICT = Verb("predict", _predict, _no_forecasts, scores=True)
MONITOR = Verb("monitor", _monitor, lambda task: _only_alerts(task, _no_depths(task)), scores=True)
JOBS = {verb.name: verb for verb in (RUN, DEPTH, SCORE)}
