"""Blocks as the rows that users read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ...checks import OTHER_DEPTHS
from ...engines.base import Blocks, Engine
from ...io.columns.ids import as_text
from ...io.columns.rows import as_stamps, like_stamps
from ...settings import Settings
from ...stats import Array
from ...stats.anomaly.fdr import QValues
from ...stats.anomaly.fences import REASONS
from ...stats.anomaly.scorer import Visits
from ...stats.depth.presence import masked
from ...stats.observations import Observations
from ...stats.predict.bands import simultaneous_reach
from ...stats.predict.model import FpcaModel
from ...stats.predict.pseudo_observations import PseudoObservations
from ...stored.curve_model import CurveModel
from ..block import Block, Observed
from ..ingest.tally import Tally

_TYPES = {
    "n_obs": pa.int64(),
    "rank": pa.int64(),
    "kind": pa.int64(),
    "probabilities": pa.map_(pa.string(), pa.float64()),
    "outlier": pa.bool_(),
    "shape_outlier": pa.bool_(),
    **dict.fromkeys(
        ("estimate", "sd", "lower", "upper", "scores", "adjusted"), pa.list_(pa.float64())
    ),
}

DEPTH = ("n_obs", "mbd", "mbd_u", "depth", "rank", "outlier", "shape_outlier", "p_value", "reason")
INTERVALS = ("depth_lo", "depth_hi")
KIND = ("kind", "kind_probability", "kind_depth")
CLASSIFIED = ("predicted", "probability")
ALL_COLUMNS = (
    *("id", *DEPTH, "percentile", *INTERVALS, "estimate", "sd", "lower", "upper"),
    *("time", "value", "expected", "z", "suspect", "elapsed", "scores"),
    *(name + suffix for name in OTHER_DEPTHS for suffix in ("", "_u")),
)


def curves(settings: Settings) -> tuple[str, ...]:
    return ("estimate", "sd", *("lower", "upper") * settings.bands, *_adjusted(settings))


def _adjusted(settings: Settings) -> tuple[str, ...]:
    return ("adjusted",) * bool(settings.all_covariates)


class Words(NamedTuple):
    """What the codes of a column stand for. A negative one is a null."""

    heading: str
    values: pa.Array


class Times(NamedTuple):
    """How times are given back."""

    kind: pa.DataType
    is_dated: bool

    @staticmethod
    def of(tally: Tally) -> "Times":
        kind = tally.stamp_type or pa.float64()
        return Times(
            kind, tally.time_kind == "date" or tally.is_dated or pa.types.is_temporal(kind)
        )

    def column(self, times: Array) -> pa.Array:
        """NaN is null."""
        is_known = ~np.isnan(times)
        places = pa.array(np.cumsum(is_known) - 1, mask=~is_known)
        return like_stamps(times[is_known], self.kind, self.is_dated).take(places)


NUMBERS = Times(pa.float64(), False)


@dataclass(frozen=True)
class Table:
    """Makes these columns. One that a block lacks is null, as are all for an unobserved subject."""

    id_type: pa.DataType
    names: tuple[str, ...]
    fpca: FpcaModel | None = None  # for the curves
    q_values: QValues | None = None
    words: Mapping[str, Words] = field(default_factory=dict)  # for the columns that are coded
    times: Times = NUMBERS  # of `when`

    @property
    def schema(self) -> pa.Schema:
        coded = {name: (words.heading, words.values.type) for name, words in self._words.items()}
        coded["when"] = "when", self.times.kind
        fields = (coded.get(name, (name, _TYPES.get(name, pa.float64()))) for name in self.names)
        return pa.schema([("id", self.id_type), *fields])

    @property
    def _words(self) -> dict[str, Words]:
        return {"reason": Words("reason", pa.array(REASONS, pa.string())), **self.words}

    def __call__(self, block: Block) -> pa.Table:
        schema = self.schema
        if self.fpca is not None and "curve_sd" in block.columns:
            estimate, sd = self.fpca.whole(block["curve"], block["curve_sd"], block.columns)
            if "adjusted" in self.names:
                block = block.plus(adjusted=self.fpca.adjusted(block["curve"]))
            units = self.fpca.units.sparing(block["beyond"])
            centre, spread = units.with_spread(estimate, sd)
            block = block.plus(estimate=centre, sd=spread)
            if "lower" in self.names:
                lengths = block.columns.get("path_length")
                sds = None if lengths is None else simultaneous_reach(lengths)
                lower, upper = units.band(estimate, sd, sds)
                block = block.plus(lower=lower, upper=upper)
            for curve in block.having(
                "estimate", "sd", "lower", "upper", "adjusted"
            ).columns.values():
                masked(curve, block.span)
        if self.q_values is not None and "p_value" in block.columns:
            block = block.plus(q_value=self.q_values(block["p_value"]))
        columns = [
            self._column(block, name) if name in block.columns else pa.nulls(len(block), kind)
            for name, kind in zip(self.names, schema.types[1:], strict=True)
        ]
        return pa.table([block.ids.cast(self.id_type), *columns], schema=schema)

    def _column(self, block: Block, name: str) -> pa.Array:
        if name == "probabilities":
            return _by_class(block[name], self.words["predicted"].values)
        if name == "when":
            return self.times.column(np.where(block["reason"] > 0, block[name], np.nan))
        if name == "kind_depth":
            return pa.array(block[name], from_pandas=True)
        return _column(block[name], self._words.get(name))


def _by_class(values: Array, labels: pa.Array) -> pa.Array:
    offsets = np.arange(values.shape[1] + 1, dtype=np.int32) * len(values)
    names = as_text(labels).take(np.tile(np.arange(len(values)), values.shape[1]))
    return pa.MapArray.from_arrays(offsets, names, values.T.ravel())


def _column(values: Array, words: Words | None) -> pa.Array:
    if words is not None:
        return words.values.take(pa.array(values, mask=values < 0))
    if values.ndim == 1:
        return pa.array(values)
    offsets = np.arange(values.shape[1] + 1, dtype=np.int32) * len(values)
    return pa.ListArray.from_arrays(offsets, values.T.ravel())


@dataclass(frozen=True)
class VisitTable:
    """A row an observation. `elapsed` is its time on the grid, where that has an origin."""

    id_type: pa.DataType
    time_type: pa.DataType
    has_origin: bool
    model: CurveModel | None = None  # without it, nothing is expected or suspect
    out_of: str | None = None  # the name of the column of that

    @property
    def schema(self) -> pa.Schema:
        numbers = [(name, pa.float64()) for name in ("value", "expected", "z")]
        elapsed = [("elapsed", pa.float64())] if self.has_origin else []
        given = [("id", self.id_type), ("time", self.time_type)]
        last = [(name, pa.float64()) for name in ("centile", self.out_of, "step") if name]
        return pa.schema([*given, *numbers, ("suspect", pa.bool_()), *elapsed, *last])

    def __call__(self, block: Observed) -> pa.Table:
        block = block if block.data.counts.all() else block.take(block.data.counts > 0)
        data = block.data
        if not len(data):
            return self.schema.empty_table()
        stamps = pa.array(data.times) if block.stamps is None else block.stamps
        given = block.ids.cast(self.id_type).take(data.owners), as_stamps(stamps, self.time_type)
        *judged, centile, step = self._judged(data)
        columns = [*given, data.values, *judged, *[data.times] * self.has_origin, centile]
        exposure = np.ones(len(data.times)) if data.exposure is None else data.exposure
        return pa.table(columns + [exposure] * bool(self.out_of) + [step], schema=self.schema)

    def _judged(self, data: Observations) -> list[Any]:
        if (model := self.model) is None:
            return [pa.nulls(len(data.times), self.schema.types[at]) for at in (3, 4, 5, -1, -1)]
        visits = visits_of(model.fpca.read(data), model)
        step = pa.array(visits.step, from_pandas=True)
        return [visits.expected, visits.z, visits.suspect, model.centiles.of(data), step]


def visits_of(seen: PseudoObservations, model: CurveModel) -> Visits:
    """The visits, with what was expected in the data's units."""
    visits = model.screen.visits(seen)
    fpca = model.fpca
    units = fpca.units.sparing(fpca.beyond(seen.data)[seen.data.owners])
    curve = units.restore(units.of_belief(visits.expected, visits.variance))
    return visits._replace(expected=fpca.design.as_values(curve, seen.data))


@dataclass(frozen=True)
class Ready:
    """A renderer for blocks that are tables already."""

    schema: pa.Schema

    def __call__(self, table: pa.Table) -> pa.Table:
        return table


class Renderer(Protocol):
    @property
    def schema(self) -> pa.Schema: ...

    def __call__(self, block: Any, /) -> pa.Table: ...


Parts = dict[str, tuple[Blocks[Any], Renderer]]  # by the name of the folder


def small(engine: Engine, tables: dict[str, pa.Table]) -> Parts:
    """The parts of tables that are on the driver."""
    return {name: (engine.spread([rows]), Ready(rows.schema)) for name, rows in tables.items()}


def depth_columns(settings: Settings, scored: bool) -> tuple[str, ...]:
    """Later columns come last, so that a released one keeps its place."""
    percentile = ("percentile",) * scored
    intervals = INTERVALS * settings.intervals
    others = (name + suffix for name in settings.depths or () for suffix in ("", "_u"))
    labels = () if settings.label_col is None else CLASSIFIED if scored else ("label",)
    return (
        *DEPTH[:-2],
        *percentile,
        *intervals,
        *DEPTH[-2:],
        *others,
        "q_value",
        *labels,
        "centile",
        *["probabilities"] * (labels == CLASSIFIED),
        "when",
        *KIND * (settings.kinds is not None),
    )


def label_words(settings: Settings, tally: Tally, model: CurveModel | None) -> dict[str, Words]:
    if settings.label_col is None:
        return {}
    if tally.labels is not None:
        return {"label": Words(settings.label_col, tally.labels.values)}
    return {"predicted": Words("predicted", pa.nulls(0) if model is None else model.labels)}


def scored_columns(settings: Settings) -> tuple[str, ...]:
    """The columns of `transform`, which gives one table. It has no q, which depends on the rest of
    a batch, and no `when`, whose type would."""
    columns = tuple(
        name for name in depth_columns(settings, scored=True) if name not in ("q_value", "when")
    )
    latest = columns[columns.index("centile") :]
    later = columns.index("p_value")
    columns = columns[: -len(latest)]
    arrays = () if settings.no_curves else curves(settings)
    return (*columns[:later], *arrays, *columns[later:], *("scores",) * settings.scores, *latest)


def of_subjects(
    ranked: Blocks[Block],
    predicted: Blocks[Block],
    subjects: Blocks[Observed],
    model: CurveModel | None,
    tally: Tally,
    settings: Settings,
    scored: bool = False,
    q_values: QValues | None = None,
) -> Parts:
    """Every table of `run` or `score`. None is computed until it is asked for."""
    id_type = tally.output_id_type
    time_type = tally.stamp_type or pa.float64()
    fpca = None if model is None else model.fpca
    names = depth_columns(settings, scored)
    words = label_words(settings, tally, model)
    return {
        "depth": (
            ranked,
            Table(id_type, names, q_values=q_values, words=words, times=Times.of(tally)),
        ),
        "curves": (
            predicted,
            Table(id_type, curves(settings), fpca),
        ),
        "scores": (
            subjects.flat_map(partial(with_scores, fpca=fpca)),
            Table(id_type, ("scores",)),
        ),
        "observations": (
            subjects,
            VisitTable(id_type, time_type, settings.has_origin, model, settings.out_of),
        ),
    }


def unranked(block: Observed) -> Block:
    """Subjects that keep their rows, with nulls."""
    return Block(
        block.ids, block.keys, {"n_obs": block.data.counts.astype(np.int64), **block.columns}
    )


def with_scores(block: Observed, fpca: FpcaModel | None) -> Iterator[Block]:
    seen = (block.data.counts > 0) & (fpca is not None)
    if not seen.all():
        yield unranked(block.take(~seen))
    if fpca is not None and seen.any():
        block = block.take(seen)
        yield Block(block.ids, block.keys, {"scores": fpca.scores(block.data)})
