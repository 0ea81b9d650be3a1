"""Callers' DataFrames: which kind one is, the engine for it, and answers in that kind."""

import sys
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ..engines.base import Engine, Frame, Source
from ..engines.memory import MemoryEngine
from ..errors import InputError
from ..io import local, pandas_frames
from ..io.columns import cells
from ..io.columns.layout import plain
from ..settings import Settings

SPARK, PANDAS, ARROW, POLARS = "spark", "pandas", "arrow", "polars"


def kind_of(frame: Any) -> str:
    if hasattr(type(frame), "mapInArrow"):
        return SPARK
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return ARROW
    if type(frame).__module__.startswith("polars") and hasattr(type(frame), "select"):
        return POLARS
    if hasattr(frame, "iloc"):
        return PANDAS
    raise InputError(f"expected a Spark, pandas, Polars or Arrow table, not {type(frame).__name__}")


def active_session() -> Any:
    if "pyspark.sql" not in sys.modules:
        return None
    from ..engines.spark.session import existing

    return existing()


def engine_named(name: str, scratch: str | None, spark: Any) -> Engine:
    if name == "memory":
        return MemoryEngine()
    from ..engines.spark import session

    return _on(spark or session.current() or session.start_local(), scratch)


def _on(spark: Any, scratch: str | None = None) -> Any:
    from ..engines.spark.engine import SparkEngine

    return SparkEngine(spark, scratch)


def source_of(engine: Engine, frame: Any, settings: Settings, valued: bool = True) -> Source:
    kind = kind_of(frame)
    if kind == PANDAS:
        frame = pandas_frames.as_table(frame, settings, valued)
    elif kind != SPARK or isinstance(engine, MemoryEngine):
        frame = as_arrow(frame)
    return engine.adopt(frame, settings, valued)


def with_columns(frame: Any, names: Sequence[str]) -> Any:
    """The frame with an empty column for each of these that it lacks."""
    kind = kind_of(frame)
    frame = as_arrow(frame) if names and kind in (ARROW, POLARS) else frame
    held = frame.schema.names if isinstance(frame, pa.Table) else getattr(frame, "columns", ())
    held = {
        plain(str(heading)) for heading in (*held, *(frame.index.names if kind == PANDAS else ()))
    }
    for name in (wanted for wanted in names if plain(wanted) not in held):
        if kind == SPARK:
            numbered = frame.selectExpr("*", "CAST(NULL AS DOUBLE)")
            frame = numbered.toDF(*frame.columns, name)
        elif kind == PANDAS:
            frame = (frame.to_frame() if frame.ndim == 1 else frame).assign(**{name: float("nan")})
        else:
            frame = frame.append_column(name, pa.nulls(len(frame), pa.float64()))
    return frame


def as_arrow(frame: Any) -> pa.Table:
    kind = kind_of(frame)
    if kind == SPARK:
        local.check_size(frame.count())
        return _on(frame.sparkSession).gather(frame)
    if kind == PANDAS:
        return pa.Table.from_pandas(pandas_frames.without_intervals(frame), preserve_index=False)
    if isinstance(frame, pa.RecordBatch):
        return pa.Table.from_batches([frame])
    return frame.lazy().collect().to_arrow() if kind == POLARS else frame


def levels_of(frame: Any, settings: Settings) -> tuple[str, ...] | None:
    """The words of an ordered categorical value column, unless the settings name others."""
    kind = kind_of(frame)
    levels = None
    if settings.levels or kind == SPARK or settings.layout != "long":
        return settings.levels
    if kind == PANDAS and frame.ndim == 1:
        frame = frame.to_frame(settings.value_col)
    wanted = set(map(plain, settings.measures or [settings.value_col]))
    if kind == POLARS:
        frame = frame.lazy().head(0).collect()
    for name in frame.schema.names if kind == ARROW else frame.columns:
        if plain(str(name)) in wanted and (words := _ordered_words(frame[name], kind)):
            if levels not in (None, words):
                raise InputError(
                    "the measures are ordered by different words: give them as numbers"
                )
            levels = words
    return levels


def _ordered_words(column: Any, kind: str) -> tuple[str, ...] | None:
    words = []
    if kind == ARROW and getattr(column.type, "ordered", False):
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        words = whole.dictionary.to_pylist()
    elif kind != ARROW and (dtype := getattr(column, "dtype", None)) is not None:
        is_ordered = getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum"
        words = list(dtype.categories) if is_ordered else []
    is_worded = any(isinstance(word, str) and not cells.is_number(word) for word in words)
    return tuple(map(str, words)) if is_worded and len(words) > 1 else None


def in_kind(frame: Frame, kind: str) -> Any:
    if not isinstance(frame, pa.Table):
        if kind == SPARK:
            return frame
        frame = _on(frame.sparkSession).gather(frame)
    if kind == SPARK:
        return _on(active_session()).distribute(frame)
    if kind == POLARS:
        import polars

        return polars.from_arrow(frame)
    return frame.to_pandas() if kind == PANDAS else frame
