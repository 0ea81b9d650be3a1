"""The study's tables and figures."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..io.files import Files
from ..stats.depth.depth import DepthScorer
from ..stats.predict.bands import with_bands
from .cell import Cell
from .trial import reconstruct

# Column, heading and digits. ρ_U, Δρ and α* are over the data sets that have an α*.
_MEDIANS = (
    ("rho_0", "ρ₀", 3),
    ("rho_u", "ρ_U", 3),
    ("delta_rho", "Δρ %", 2),
    ("alpha", "α*", 2),
    ("ceiling", "ceiling", 3),
    ("coverage", "coverage", 3),
    ("rmse", "RMSE", 3),
)


def write(place: Files, rows: list[dict[str, Any]], cells: list[Cell]) -> str:
    """Write them for all the rows so far, and return the table as text."""
    results = pd.DataFrame(rows).sort_values(["estimator", "cell", "dataset"])
    names = [name for name, _, _ in _MEDIANS]
    results[names] = results.reindex(columns=names).astype(float)
    grouped = results.groupby(["estimator", "cell"])
    medians = (
        grouped[names].median().assign(datasets=grouped.size(), with_alpha=grouped["alpha"].count())
    )
    table = _markdown(medians)
    (place / "results.csv").write(results.to_csv(index=False).encode())
    (place / "medians.csv").write(medians.to_csv().encode())
    (place / "tables.md").write(f"{table}\n".encode())

    (place / "figures").make()
    figures = {}
    family = results["cell"].str.replace(r", setting.*| to .*", "", regex=True)
    for (estimator, name), cell_rows in results.groupby(["estimator", family]):
        figures[f"rho {name} {estimator}"] = _rho_scatter(cell_rows, f"{name}, {estimator}")
    for estimator in {cell.settings.estimator for cell in cells}:
        own_cells = [cell for cell in cells if cell.settings.estimator == estimator]
        first = own_cells[0].name.split(",")[0] if own_cells[0].simulation else "thinned"
        alike = [cell for cell in own_cells if cell.name.startswith(first)]
        depths, bands = _examples(alike[0], alike[-1])
        figures |= {f"mbd against mbd_u {estimator}": depths, f"bands {estimator}": bands}
    for name, figure in figures.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=120)
        (place / "figures" / f"{re.sub(' ', '-', name)}.png").write(picture.getvalue())
    return f"{table}\n\nwritten to {place}"


def _markdown(medians: pd.DataFrame) -> str:
    headings = ["estimator", "cell", "data sets", "with α*", *(title for _, title, _ in _MEDIANS)]
    lines = [headings, ["---"] * len(headings)]
    for (estimator, cell), row in medians.iterrows():
        numbers = ["-" if np.isnan(row[n]) else f"{row[n]:.{digits}f}" for n, _, digits in _MEDIANS]
        lines.append(
            [estimator, cell, f"{row['datasets']:.0f}", f"{row['with_alpha']:.0f}", *numbers]
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _rho_scatter(results: pd.DataFrame, title: str) -> Figure:
    figure = Figure((5.5, 5.5), layout="constrained")
    axes = figure.subplots()
    for (cell, rows), marker in zip(results.groupby("cell"), "o^sxvD" * len(results), strict=False):
        label = cell if rows["rho_u"].notna().any() else f"{cell}: no α*"
        axes.scatter(rows["rho_0"], rows["rho_u"], s=16, marker=marker, alpha=0.7, label=label)
    low = results[["rho_0", "rho_u"]].min().min() - 0.02
    axes.plot([low, 1], [low, 1], color="grey", linewidth=0.8)
    axes.set(
        xlabel="ρ₀, of MBD", ylabel="ρ_U, of MBD_U", title=f"Agreement with true depth: {title}"
    )
    axes.legend()
    return figure


def _examples(densest: Cell, sparsest: Cell) -> tuple[Figure, Figure]:
    """From each cell's first data set: MBD against MBD_U, and one curve with its 95% band."""
    depths, bands = (Figure((10, 4.2), layout="constrained") for _ in range(2))
    panels = zip(depths.subplots(1, 2), bands.subplots(1, 2, sharey=True), strict=True)
    for (scatter, plot), cell, pick in zip(
        panels, (densest, sparsest), (np.argmax, np.argmin), strict=True
    ):
        sample, settings = cell.dataset(0)
        reconstructed = reconstruct(sample, settings)
        layers = with_bands(reconstructed["estimate"], reconstructed["sd"], 0.05, settings.bounds)
        scores = DepthScorer(len(sample.ids), np.ones(len(layers)), "midrank").within(layers)
        scatter.scatter(scores.mbd, scores.mbd_u, s=10)
        scatter.set(xlabel="MBD", ylabel="MBD_U at α = 0.05", title=cell.name)

        subject = int(pick(reconstructed["n_obs"]))
        estimate, lower, upper = layers[:, :, subject].T
        seen = sample.observed[subject]
        plot.fill_between(reconstructed["grid"], lower, upper, alpha=0.25, label="95% band")
        plot.plot(reconstructed["grid"], estimate, label="estimate")
        plot.plot(sample.grid, sample.truth[subject], "--", color="grey", label="truth")
        plot.plot(sample.grid[seen], sample.noisy[subject, seen], "k.", label="observed")
        plot.set(xlabel="time", title=f"{cell.name}: {seen.sum()} observations")
    plot.legend()
    return depths, bands
