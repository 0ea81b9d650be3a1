"""Real data, against the results of R packages."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

from sparsedepth_spark import SparseDepth

from ...helpers import CD4_COLUMNS, by_id, job, matrices, mbd_by_ranks, mbd_u_of, shared

MEDFLY_FLAGS = ["--time-col", "day", "--value-col", "eggs"]


@pytest.mark.parametrize("name", ["cd4", "medfly25_sparse"])
def test_curves_agree_with_refund(name):
    rows = pd.read_csv(shared(f"data/{name}.csv"))
    model = SparseDepth(
        time_col=rows.columns[1], value_col=rows.columns[2], estimator="moments"
    ).fit(rows)
    reference = pd.read_csv(shared(f"reference/{name}_iev.csv")).pivot(index="id", columns="time")
    estimate, sd = matrices(model.curves)
    assert model.grid == pytest.approx(reference["sd"].columns)
    rms = np.sqrt(np.mean(((estimate - reference["estimate"]) / reference["sd"]).to_numpy() ** 2))
    ratio = np.median(sd / reference["sd"])
    agreement = spearmanr(
        by_id(model.depth)["mbd"], mbd_by_ranks(reference["estimate"].to_numpy())
    )[0]
    print(f"{name}: RMS {rms:.3f}, sd ratio {ratio:.3f}, Spearman {agreement:.4f}")
    assert rms <= 0.2 and 0.9 <= ratio <= 1.1 and agreement >= 0.99
    assert model.info["gross_subjects"] == 0


@pytest.mark.parametrize("ties", ["midrank", "inclusive"])
def test_dense_depth_equals_roahd(engine, ties, tmp_path):
    job(
        "depth", shared("data/medfly25.csv"), tmp_path, *MEDFLY_FLAGS, "--ties", ties, engine=engine
    )
    ours, theirs = by_id(tmp_path / "depth"), pd.read_csv(shared("reference/medfly25_mbd.csv"))
    assert ours["id"].equals(theirs["id"]) and ours["mbd_u"].isna().all()
    assert np.abs(ours["mbd"] - theirs[ties]).max() <= 1e-12


@pytest.mark.extended
def test_bounded_depths_can_be_recomputed_from_the_curves(engine, tmp_path):
    source = shared("data/medfly25_sparse.csv")
    record = job(
        "run",
        source,
        tmp_path,
        *MEDFLY_FLAGS,
        "--lower-bound",
        0,
        "--family",
        "gaussian",
        "--transform",
        "none",
        engine=engine,
    )
    (estimate, sd), depth = matrices(tmp_path / "curves"), by_id(tmp_path / "depth")
    assert estimate.min() == 0
    assert np.abs(depth["mbd"] - mbd_by_ranks(estimate)).max() < 1e-12
    assert np.abs(depth["depth"] - mbd_u_of(estimate, sd, record["alpha"], lower=0)).max() < 1e-12
    assert depth["rank"].eq(depth["depth"].rank(method="min", ascending=False)).all()


@pytest.mark.extended
def test_likelihood_predicts_held_out_cd4_counts_as_well_as_moments(cd4):
    """Three random splits in four folds, since one split alone moves the ratio by 1% or so."""
    spare = cd4.groupby("id")["cd4"].transform("size") > 3
    squares = np.zeros((3, 2))
    for split, fold in np.ndindex(3, 4):
        order = cd4.sample(frac=1, random_state=split).groupby("id").cumcount().sort_index()
        held = cd4[spare & (order == fold)]
        for column, estimator in enumerate(("moments", "likelihood")):
            model = SparseDepth(**CD4_COLUMNS, estimator=estimator, domain=(-18, 42), alpha=0.3)
            curves = model.fit(cd4.drop(held.index)).curves.set_index("id")["estimate"]
            errors = [curves[i][month + 18] - count for i, month, count in held.to_numpy()]
            squares[split, column] += np.sum(np.square(errors))
    moments, likelihood = np.sqrt(squares.mean(axis=0) / (4 * len(held)))
    print(
        f"RMSE {moments:.1f} and {likelihood:.1f}; by split", np.sqrt(squares[:, 1] / squares[:, 0])
    )
    assert likelihood <= 1.02 * moments
