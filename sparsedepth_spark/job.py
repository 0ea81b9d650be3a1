"""One batch job: open an engine, read, compute, and publish."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from . import pipeline, scoring
from .core.model import Model
from .engine import Engine
from .errors import InputError
from .io import folder, model_store
from .io.files import Files
from .memory import MemoryEngine
from .result import Progress, Result, tables_of
from .settings import Settings


@contextmanager
def open_engine(name: str, scratch: str | None = None) -> Iterator[Engine]:
    if name == "memory":
        yield MemoryEngine()
        return
    from .spark.engine import SparkEngine
    from .spark.session import session

    with session() as spark:
        yield SparkEngine(spark, scratch)


def read_model(place: Files) -> tuple[Model, dict[str, Any]]:
    """From an output folder, or from its `model/` alone."""
    if (place / "model.json").exists():
        return model_store.load(place)
    return model_beside(place, folder.read_record(place))


def model_beside(place: Files, record: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
    """From the output folder whose `run.json` is `record`."""
    if (verb := record.get("verb")) != "run":
        raise InputError(
            f"{place} holds the result of `{verb}`, which has no model: only `run` fits one"
        )
    return model_store.load(place / "model")


def check_outputs(engine: Engine, settings: Settings, output: Files, overwrite: bool) -> None:
    for role, path in (("input", settings.input), ("model", settings.model)):
        if path is not None:
            try:
                source = engine.files(path)
            except InputError:
                continue  # out of this program's reach, so not where it writes
            folder.check_apart(output, source, role)
    tables = [
        name.casefold() for name in (*tables_of(settings).values(), settings.input_table) if name
    ]
    if len(set(tables)) < len(tables):
        raise InputError("--input-table, --depth-table and --curves-table must all differ")
    for name in tables_of(settings).values():
        engine.check_table(name, overwrite)


def execute(verb: str, given: Mapping[str, Any]) -> Result:
    """Carry out `run`, `depth` or `score` with the given settings."""
    settings = Settings.of(given)
    if settings.input is None and settings.input_table is None:
        raise InputError("give --input, or --input-table")
    if settings.output is None:
        raise InputError("give --output")
    if verb == "score" and settings.model is None:
        raise InputError("give --model, the output folder of an earlier run")

    progress = Progress()
    with open_engine(settings.engine, settings.scratch) as engine:
        output = engine.files(settings.output)
        if verb == "score":
            model, fitted_with = read_model(engine.files(str(settings.model)))
            fixed = {name: fitted_with[name] for name in ("seed", "domain")}
            settings = Settings.of({**fitted_with, **given, **fixed})
        check_outputs(engine, settings, output, settings.overwrite)
        with folder.publishing(output, settings.overwrite) as staged, closing(engine):
            engine.offer_scratch(str(staged / "scratch"))
            with progress.stage("read"):
                source = engine.read(settings)
            if verb == "score":
                result = scoring.score(engine, source, settings, progress, model)
            else:
                compute = pipeline.run if verb == "run" else pipeline.depth
                result = compute(engine, source, settings, progress)
            result.write(staged)
        result.write_tables(output)
    return result
