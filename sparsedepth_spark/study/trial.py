"""One data set of the study: reconstruct it as `run` does, and compare with the truth."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..engines.memory import MemoryEngine
from ..pipeline.dispatch import carry_out
from ..pipeline.result import Progress
from ..pipeline.task import Task
from ..pipeline.verbs import RUN
from ..settings import Settings
from ..stats import Array
from ..stats.depth import alpha as alpha_rule
from ..stats.depth.depth import DepthScorer, grid_weights
from ..stats.depth.ranks import spearman
from ..stats.predict.bands import clip, with_bands
from .generators import Sample, Simulation


def reconstruct(sample: Sample, settings: Settings) -> dict[str, Any]:
    """`run` on the sample: its α and its columns in the order of the ids, curves as (G, n)."""
    engine = MemoryEngine(workers=1)
    source = engine.adopt(sample.observations(), settings)
    result = carry_out(Task(RUN, engine, [source], settings, Progress(quiet=True)))
    depths, curves = (result.tables[name].frame().sort_by("id") for name in ("depth", "curves"))
    columns: dict[str, Any] = {name: depths[name].to_numpy() for name in ("mbd", "depth", "n_obs")}
    for name in ("estimate", "sd"):
        columns[name] = (
            curves[name].combine_chunks().flatten().to_numpy().reshape(len(curves), -1).T
        )
    return columns | {name: result.facts[name] for name in ("alpha", "grid", "replicates_repaired")}


def true_depth(sample: Sample) -> Array:
    scorer = DepthScorer(len(sample.ids), grid_weights(sample.grid), "midrank")
    return scorer.within(sample.truth.T[:, None]).mbd


def measure(sample: Sample, settings: Settings, simulation: Simulation | None) -> dict[str, Any]:
    """ρ₀, ρ_U, Δρ and α*; for a simulation also coverage, RMSE and the ceiling."""
    reconstructed = reconstruct(sample, settings)
    benchmark = true_depth(sample)
    rho_0 = spearman(benchmark, reconstructed["mbd"])
    rho_u = None if reconstructed["alpha"] is None else spearman(benchmark, reconstructed["depth"])
    row = {
        "rho_0": rho_0,
        "rho_u": rho_u,
        "delta_rho": None if rho_u is None else 100 * (rho_u - rho_0) / rho_0,
        "alpha": reconstructed["alpha"],
        "rho_depth": spearman(benchmark, reconstructed["depth"]),
        "noise_floor": reconstructed["replicates_repaired"]["noise_floor"],
    }
    if simulation is None:
        return row
    error = reconstructed["estimate"] - sample.truth.T
    return row | {
        "coverage": float(np.mean(np.abs(error) <= ndtri(0.975) * reconstructed["sd"])),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "ceiling": spearman(benchmark, _ideal_depth(sample, simulation, settings)),
    }


def ideal_curves(sample: Sample, simulation: Simulation) -> tuple[Array, Array]:
    """Estimates and standard deviations (G, n) from the true mean, covariance and noise."""
    loadings, noise = simulation.loadings, simulation.noise_variance
    seen = sample.observed[:, :, None] * loadings
    projection = np.einsum("ngk,ng->nk", seen, sample.noisy - simulation.mean)
    covariance = np.linalg.inv(seen.swapaxes(1, 2) @ seen / noise + np.eye(loadings.shape[1]))
    scores = np.einsum("nkl,nl->nk", covariance, projection / noise)
    variance = np.sum(loadings @ covariance * loadings, axis=2)
    return (simulation.mean + scores @ loadings.T).T, np.sqrt(variance).T


def _ideal_depth(sample: Sample, simulation: Simulation, settings: Settings) -> Array:
    estimate, sd = ideal_curves(sample, simulation)
    estimate = clip(estimate, settings.bounds)
    bounds = settings.bounds
    alpha = alpha_rule.alpha_star(alpha_rule.correlations(estimate, sd, bounds, settings.ties))
    layers = estimate[:, None] if alpha is None else with_bands(estimate, sd, alpha, bounds)
    return DepthScorer(len(sample.ids), np.ones(len(estimate)), settings.ties).within(layers).depth
