"""Each verb on one table, or one group of it: of one measure, or of several."""

from collections.abc import Sequence
from typing import Any

from ..engines.base import Engine, Source
from ..measures import verbs as several
from ..method import pipeline, scoring
from ..method.result import Progress, Result
from ..settings import Settings


def compute(
    engine: Engine, verb: str, source: Source, settings: Settings, progress: Progress, model: Any
) -> Result:
    """`run`, `depth` or `score`."""
    is_joint = settings.measure_heading is not None
    if verb == "score":
        return (several if is_joint else scoring).score(engine, source, settings, progress, model)
    if verb == "depth":
        return pipeline.depth(engine, source, settings, progress)
    return (several if is_joint else pipeline).run(engine, source, settings, progress)


def answer(
    engine: Engine,
    verb: str,
    sources: Sequence[Source],
    settings: Settings,
    model: Any,
    noise: bool,
) -> scoring.Answer:
    """`transform`, or `predict` of the first source at the second."""
    verbs = scoring if settings.measure_heading is None else several
    if verb == "transform":
        return verbs.transform(engine, sources[0], settings, model)
    return verbs.predict_at(engine, sources[0], sources[1], settings, model, noise)
