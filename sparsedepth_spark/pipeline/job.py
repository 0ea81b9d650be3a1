"""One batch job: open an engine, read, compute, and publish."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import fields
from typing import Any

from ..engines.base import Engine
from ..engines.choice import engine_for
from ..engines.memory import MemoryEngine
from ..errors import BadCell, InputError
from ..io import folder
from ..io.files import Files
from ..settings import ROW_SIZES, Settings, flag
from ..stored import store
from ..stored.curve_model import CurveModel, JointModel
from . import dispatch, recent
from .groups.models import GroupModels
from .result import MODELS, VALUES, Progress, Result, Stored, tables_of
from .task import Task
from .verbs import JOBS


@contextmanager
def open_engine(name: str, scratch: str | None = None, catalog: bool = False) -> Iterator[Engine]:
    if name == "memory":
        yield MemoryEngine()
        return
    from ..engines.spark.engine import SparkEngine
    from ..engines.spark.session import session

    with session(catalog) as spark:
        yield SparkEngine(spark, scratch)


def require_model(place: Files) -> None:
    if not JOBS[verb := folder.read_record(place)["verb"]].fits:
        raise InputError(
            f"{place} holds the result of `{verb}`, which has no model: only `run` fits one"
        )


def read_model(
    engine: Engine, place: Files
) -> tuple[CurveModel | JointModel | GroupModels, dict[str, Any]]:
    """Reads a model from an output folder, or from its `model/` alone. With `by`, the table of
    models."""
    named = []
    if not (place / "model.json").exists():
        require_model(place)
        named = [place / "groups"]
        place = place / "model"
    model, fitted_with = store.load(place)
    if model is not None:
        return model, fitted_with
    values = (Stored.at(engine, at) for at in (place / store.VALUES, *named) if at.exists())
    return GroupModels(Stored.at(engine, place / store.GROUPS), next(values, None)), fitted_with


def open_result(engine: Engine, place: Files) -> Result:
    """An output folder of any verb. Its tables are not read."""
    record = folder.read_record(place)
    known = {field.name for field in fields(Settings)}
    stored = {name: value for name, value in record["settings"].items() if name in known}
    model = None
    tables = (*folder.TABLES, MODELS, VALUES)
    if has_model := JOBS[record["verb"]].fits:
        model, fitted_with = store.load(place / "model")
        stored |= fitted_with
    has_summary = has_model or (place / "summary.json").exists()
    return Result(
        engine,
        Settings.of(stored),
        Progress(record["timings"], record["warnings"]),
        {key: value for key, value in record.items() if key not in ("tool", "format_version")},
        {name: Stored.at(engine, place / name) for name in tables if (place / name).exists()},
        model,
        folder.read_json(place / "summary.json") if has_summary else None,
    )


def over(fitted: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings for new data, whose measures may be laid out the other way."""
    names = "measure_col", "measures"
    anew = dict.fromkeys(names) if any(given.get(name) for name in names) else {}
    return {**fitted, **anew, **given}


def check_columns(fitted: Mapping[str, Any], given: Settings) -> None:
    """New data may call the columns otherwise, but must have as many."""
    if len(by := fitted.get("by") or ()) != len(given.by or ()):
        how = f"--by {' '.join(by)}" if by else "no --by"
        raise InputError(f"the model was fitted with {how}, and --by must name as many columns")
    for kind in ("covariates", "visit_covariates"):
        if len(named := fitted.get(kind) or ()) != len(getattr(given, kind) or ()):
            how = f"{flag(kind)} {' '.join(named)}" if named else f"no {flag(kind)}"
            raise InputError(f"the model was fitted with {how}, and they must be as many columns")
    if given.has_spans and not (fitted.get("start_col") or fitted.get("end_col")):
        raise InputError("--start-col and --end-col need a model that was fitted with one of them")
    for name in ROW_SIZES:
        if (fitted.get(name) is None) != (getattr(given, name) is None):
            raise InputError(f"give {flag(name)} if, and only if, the model was fitted with it")
    if (is_joint := bool(fitted.get("measure_col") or fitted.get("measures"))) != bool(
        given.measure_heading
    ):
        how = "several measures, so give" if is_joint else "one measure, so give neither of"
        raise InputError(f"the model was fitted on {how} --measure-col or --measures")


def check_outputs(engine: Engine, settings: Settings, output: Files, overwrite: bool) -> None:
    earlier = (("earlier run", path) for path in settings.previous or ())
    for role, path in (("input", settings.input), ("model", settings.model), *earlier):
        if path is not None:
            try:
                source = engine.files(path)
            except InputError:
                continue  # out of this program's reach, so not where it writes
            folder.check_apart(output, source, role)
    tables = [
        engine.identity(name)
        for name in (*tables_of(settings).values(), settings.input_table)
        if name
    ]
    if len(set(tables)) < len(tables):
        raise InputError(
            "--input-table, --depth-table, --curves-table and --alerts-table must all differ"
        )
    for name in tables_of(settings).values():
        engine.check_table(name, overwrite, settings.batch is not None)


def execute(name: str, given: Mapping[str, Any]) -> Result:
    """Carry out `run`, `depth` or `score` with the given settings."""
    verb = JOBS[name]
    settings = Settings.of(given)
    if settings.input is None and settings.input_table is None:
        raise InputError("give --input, or --input-table")
    if settings.output is None:
        raise InputError("give --output")
    if verb.scores and settings.model is None:
        raise InputError("give --model, the output folder of an earlier run")

    if settings.batch is not None and not tables_of(settings):
        raise InputError("--batch labels the rows of a catalog table: give --depth-table too")
    dispatch.check_names(settings)
    progress = Progress()
    model = None
    catalog = bool(settings.input_table or tables_of(settings))
    with open_engine(engine_for(settings), settings.scratch, catalog) as engine:
        progress.labelling = engine.labelling
        output = engine.files(settings.output)
        if verb.scores:
            model, fitted_with = read_model(engine, engine.files(str(settings.model)))
            fixed = {
                setting: fitted_with.get(setting)
                for setting in ("seed", "domain", "label_col", "kinds")
            }
            if settings.label_col is not None and fixed["label_col"] is None:
                raise InputError("--label-col needs a model that was fitted with --label-col")
            settings = Settings.of(over(fitted_with, given) | fixed)
            check_columns(fitted_with, settings)
        check_outputs(engine, settings, output, settings.overwrite)
        with folder.publishing(output, settings.overwrite) as staged, closing(engine):
            engine.offer_scratch(str(folder.scratch_in(output)))
            with progress.stage("read"):
                source = engine.read(settings if model is None else settings.for_new_data)
                sources = [source, *recent.earlier_alerts(engine, settings)]
            try:
                result = dispatch.carry_out(Task(verb, engine, sources, settings, progress, model))
            except BadCell as error:
                file = error.role and source.file_of(error.role, error.cell)
                raise InputError(
                    f"{file or settings.input or settings.input_table}, {error}"
                ) from None
            result.write(staged)
        result.write_tables(output)
    return result
