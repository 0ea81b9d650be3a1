"""The method from end to end, on either engine: `run`, and `depth` for dense curves."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .core import Array
from .core.curves.reconstruction import Reconstruction
from .core.depths import alpha as alpha_rule
from .core.depths.depth import Map, Scorer, grid_weights
from .core.depths.sketch import Sketch, SketchScorer
from .core.model import Model
from .engine import Blocks, Engine, Source
from .result import Computed, Progress, Result
from .settings import Settings
from .stages import dense, fit, likelihood, predict, rank, summary, tables
from .stages.block import Block
from .stages.group import Grouper, Tally, group
from .threads import cores, one_blas_thread, parallel_map

ALPHA_SUBJECTS = 3_000  # α* is chosen on at most this many


def run(engine: Engine, source: Source, settings: Settings, progress: Progress) -> Result:
    """Sparse observations in; curves, depths and a model out."""
    with one_blas_thread():
        return _run(engine, source, settings, progress)


def _run(engine: Engine, source: Source, settings: Settings, progress: Progress) -> Result:
    progress.warn(*source.warnings, *source.layout.warnings)
    with progress.stage("group"):
        grouper = Grouper(source.layout, settings, settings.domain, settings.grid_size)
        subjects, tally = group(source, grouper)
        fit.check_fittable(tally)
        total = tally.subjects

    with progress.stage("moments"):
        pilot = fit.pilot_sample(subjects, total)
        design = fit.settle_design(pilot, tally, settings)
        by_moments = settings.estimator == "moments"
        pooled = fit.pool(subjects, design, pilot, settings.bootstrap if by_moments else 0, total)
        progress.warn(*fit.warnings(pooled, design, tally))

    with progress.stage("fit"):
        if by_moments:
            fits, repairs = fit.fit_by_moments(engine, pooled.moments, design.basis, settings.pve)
            tuning = None
        else:
            fits, repairs, tuning = likelihood.fit(engine, pilot, pooled.moments, design, settings)
        method = Reconstruction(design, fits, settings.bounds)

    draws = None
    if settings.intervals:
        with progress.stage("intervals"):
            # The moment estimate of σ² is too rough for intervals to hold their level.
            law = (
                likelihood.fit(engine, pilot, pooled.moments, design, settings)[0]
                if by_moments
                else fits
            )
            draws = predict.sketch_draws(subjects, pilot, replace(method, fits=law))

    with progress.stage("alpha"):
        sample = predict.predict_sample(subjects, method, total)
        alpha, rho = _choose_alpha(sample, method, settings, _threads(engine))

    def layers_of(block: Block) -> Array:
        return method.layers(block["coefficients"], block["band"], alpha)

    with progress.stage("predict"):
        scorer = Scorer(total, np.ones(len(design.grid)), settings.ties)
        ranker = rank.Ranker.of(sample, layers_of, scorer, settings, _threads(engine))
        each = partial(predict.predict_block, method=method, draws=draws, ties=settings.ties)
        predicted, counts = subjects.map(each).keep_with(ranker.count)
        counted = Sketch(ranker.cuts, counts)

    with progress.stage("rank"):
        scored, accuracy = _depths(ranker, predicted, counted, settings)
        part = partial(summary.overview, method=method, total=total, trim=settings.trim)
        ranked, depth_sketch, whole = rank.order_by_depth(scored, total, engine.parallelism, part)

    with progress.stage("summary"):
        kind = str(tally.time_kind)
        model = Model(
            method, alpha, settings.ties, kind, counted, depth_sketch, ranker.fences, draws
        )
        overview = summary.summarise(whole, subjects, model, pooled.support, settings.trim)
        subjects.release()

    facts = {
        **input_facts("run", tally, source, design.grid),
        "alpha": alpha,
        "rho": rho,
        "ranks": accuracy,
        "components": int(fits.components[0]),
        "noise_variance": float(fits.noise_variances[0]) * design.scale**2,
        "replicates_repaired": {why: repairs[why] for why in ("noise_floor", "empty_resample")},
        "likelihood": tuning,
        "gross_subjects": pooled.gross,
        "outliers": overview["outliers"],
        "shape_outliers": overview["shape_outliers"],
    }
    names = tables.DEPTH + (tables.INTERVALS if settings.intervals else ())
    depths = table_of(engine, ranked, tables.Table(tally.output_id_type, names))
    curves = table_of(engine, predicted, tables.Table(tally.output_id_type, tables.CURVES, method))
    return Result(engine, settings, progress, facts, depths, curves, model, overview)


def depth(engine: Engine, source: Source, settings: Settings, progress: Progress) -> Result:
    """Curves on a common grid in; their MBD out."""
    progress.warn(*source.warnings, *source.layout.warnings)
    with progress.stage("group"):
        curves, tally, grid, sample = dense.read_curves(source, settings)
        total = tally.subjects

    with progress.stage("rank"):
        scorer = Scorer(total, grid_weights(grid), settings.ties)
        ranker = rank.Ranker.of(
            sample, lambda own: own["values"][:, None], scorer, settings, _threads(engine)
        )
        counted = None
        if settings.ranks == "sketch" or total > rank.CELL_VALUES:
            counted = Sketch(ranker.cuts, curves.map(ranker.count).sum())
        scored, accuracy = _depths(ranker, curves, counted, settings)
        ranked, _, flags = rank.order_by_depth(
            scored, total, engine.parallelism, summary.count_flags
        )

    facts = {
        **input_facts("depth", tally, source, grid),
        "alpha": None,
        "ranks": accuracy,
        "outliers": int(flags[0]),
        "shape_outliers": int(flags[1]),
    }
    depths = table_of(engine, ranked, tables.Table(tally.output_id_type, tables.DEPTH))
    return Result(engine, settings, progress, facts, depths)


def _depths(
    ranker: rank.Ranker, blocks: Blocks[Block], counted: Sketch | None, settings: Settings
) -> tuple[Blocks[Block], dict[str, Any]]:
    """The blocks with their depths and flags, and how far those depths can be from exact."""
    if settings.ranks == "exact" or counted is None:
        return ranker.exact(blocks, counted), {"method": "exact", "error_bound": 0.0}
    bound = SketchScorer(counted, ranker.scorer).error_bound()
    return ranker.sketched(blocks, counted), {"method": "sketch", "error_bound": bound}


def _threads(engine: Engine) -> Map:
    """For the little work on a sample that the driver does itself."""
    return partial(parallel_map, workers=min(engine.parallelism, cores(), 8))


def _choose_alpha(
    sample: Block, method: Reconstruction, settings: Settings, each: Map
) -> tuple[float | None, dict[str, Any] | None]:
    """Step 6: α*, and the ρ(α) that it was read from."""
    if settings.alpha != "auto":
        return float(settings.alpha), None
    own = sample.take(np.arange(min(len(sample), ALPHA_SUBJECTS)))
    estimate, sd = method.estimate(own["coefficients"]), method.sd(own["band"])
    rho = alpha_rule.correlations(estimate, sd, method.bounds, settings.ties, each)
    return alpha_rule.alpha_star(rho), {
        "alpha": list(alpha_rule.ALPHAS),
        "rho": [None if math.isnan(value) else value for value in rho],
        "n_subjects": len(own),
    }


def table_of(engine: Engine, blocks: Blocks[Block], table: tables.Table) -> Computed:
    return Computed(engine, blocks.map(table), table.schema)


def input_facts(verb: str, tally: Tally, source: Source, grid: Array) -> dict[str, Any]:
    return {
        "verb": verb,
        "n_subjects": tally.subjects,
        "n_observations": tally.observations,
        "rows_read": source.rows,
        "rows_dropped": dict(sorted(tally.dropped.items())),
        "rows_averaged": tally.averaged,
        "subjects_without_observations": tally.empty_subjects,
        "time_kind": tally.time_kind,
        "grid": grid.tolist(),
    }
