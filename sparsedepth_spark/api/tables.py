"""What a fitted `SparseDepth` can be asked for."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..pipeline.result import Result
from ..report.contents import Contents
from ..stats import Array
from ..stored.curve_model import CurveModel
from . import frames


class Tables:
    _fitted: Result | None = None
    _kind = frames.PANDAS
    _frames: dict[str, Any]  # the tables that were asked for, in the caller's kind

    @property
    def groups(self) -> Any:
        """With `by` or several measures, a row for each group and measure: its status, size, grid,
        fit, α, flags and warnings."""
        if not (self._result.settings.by or self._result.settings.measure_heading):
            raise InputError("there are no groups: the model was fitted without `by`")
        return self._table("groups")

    @property
    def depth(self) -> Any:
        """A row a subject: `id`, `n_obs`, `mbd`, `mbd_u`, `depth`, `rank`, the outlier flags,
        `p_value`, `reason` and `q_value`."""
        return self._table("depth")

    @property
    def measures(self) -> Any:
        """With several measures, a row for each subject and measure, laid out as `depth`."""
        if self._result.settings.measure_heading is None:
            raise InputError("the model was fitted without `measure_col` or `measures`")
        return self._table("measures")

    @property
    def curves(self) -> Any:
        """A row a subject: `id`, and `estimate` and `sd` as arrays on `grid`; with `bands`, `lower`
        and `upper` too."""
        return self._table("curves")

    @property
    def observations(self) -> Any:
        """A row an observation: `id`, `time`, `value`, what the subject's other visits make
        `expected`, the standardised residual `z`, whether it is `suspect`, and its `centile`."""
        return self._table("observations")

    @property
    def scores(self) -> Any:
        """A row a subject: `id`, and `scores`, an array with one for each of the `components`."""
        return self._table("scores")

    @property
    def alerts(self) -> Any:
        """With `since`, a row for each subject with a new visit, as `monitor` gives them."""
        if self._result.facts and "alerts" not in self._result.facts:
            raise InputError("there are no alerts: fit with `since`, or call `monitor`")
        return self._table("alerts")

    @property
    def effects(self) -> Any:
        """With covariates, a pandas DataFrame with a row for each `category` of each `covariate`,
        or for some values of a `number`: the `effect` on the modelled scale, averaged over time,
        its 95% limits `lower` and `upper`, and the `sd_ratio` by which it widens the curves."""
        return self._about_covariates("effects")

    @property
    def contrasts(self) -> Any:
        """With covariates, a pandas DataFrame with a row for each `category` against the largest,
        its `reference`, and for each number's slope: the `estimate` on the modelled scale, averaged
        over time, its 95% limits `lower` and `upper`, and its `p_value`."""
        return self._about_covariates("contrasts")

    def _about_covariates(self, name: str) -> Any:
        if not self._result.settings.all_covariates:
            raise InputError(f"there are no {name}: the model was fitted without covariates")
        if name not in self._result.tables:
            raise self._result.lacking(name)
        return frames.in_kind(self._result.tables[name].frame(), frames.PANDAS)

    @property
    def kinds(self) -> Any:
        """With `kinds`, a pandas DataFrame with a row for each `kind` and `time` of the grid: its
        `share` of the subjects, and its mean curve `estimate` with 95% limits `lower` and
        `upper`."""
        if "kinds" not in self._result.tables:
            if self._result.settings.kinds is not None:
                raise self._result.lacking("kinds")
            raise InputError("there are no kinds: the model was fitted without `kinds`")
        return frames.in_kind(self._result.tables["kinds"].frame(), frames.PANDAS)

    @property
    def comparison(self) -> Any:
        """With `label_col`, a pandas DataFrame of whether the classes differ: a `test` of their
        `mean` curves, one of their `depth`, or spread, and one of `any` difference."""
        return self._about_labels("comparison")

    @property
    def differences(self) -> Any:
        """With `label_col`, a pandas DataFrame of each class's mean curve less that of the
        reference class: the label, `time`, `difference`, and its 95% limits `lower` and `upper`."""
        return self._about_labels("differences")

    def _about_labels(self, name: str) -> Any:
        if name not in self._result.tables:
            raise InputError("nothing was compared: the model was fitted without `label_col`")
        return frames.in_kind(self._result.tables[name].frame(), frames.PANDAS)

    @property
    def components(self) -> Any:
        """A row for each `time` of the grid: the `mean`, and the eigenfunctions `component_1`, ….

        They are of the whole sample's fit, on the modelled scale, and orthonormal over the domain
        taken as [0, 1]. A Spark model answers in pandas.
        """
        fpca = self._model.fpca
        mean = fpca.with_detail(fpca.design.on_grid(fpca.fits.means[:1].T))[:, 0]
        functions = {f"component_{k}": f for k, f in enumerate(fpca.components.on_grid.T, 1)}
        table = pa.table({"time": self.grid, "mean": mean, **functions})
        return frames.in_kind(table, frames.PANDAS if self._kind == frames.SPARK else self._kind)

    @property
    def alpha(self) -> float | None:
        """The α of MBD_U; None where no α* exists, and `depth` is then plain MBD."""
        return self._model.alpha

    @property
    def grid(self) -> Array:
        """The times of the curves. Dates are days since 1970."""
        return self._model.fpca.design.grid.copy()

    @property
    def info(self) -> dict[str, Any]:
        """What `run.json` records: counts, ρ(α), warnings, timings and settings."""
        return dict(self._result.record)

    @property
    def summary(self) -> Any:
        """A pandas DataFrame with a row for each `time` of the grid: the `median` curve, the
        `trimmed_mean`, and the 50% central region, `central_lower` to `central_upper`."""
        import pandas as pd

        return pd.DataFrame({"time": self.grid, **self._contents().summary["curves"]}, dtype=float)

    def _become(self, result: Result, kind: str) -> None:
        self._fitted = result
        self._kind = kind
        self._frames = {}

    def _table(self, name: str) -> Any:
        if name not in self._result.tables:
            raise self._result.lacking(name)
        if name not in self._frames:
            self._frames[name] = frames.in_kind(self._result.tables[name].frame(), self._kind)
        return self._frames[name]

    @property
    def _result(self) -> Result:
        if self._fitted is None:
            raise InputError("the model is not fitted yet: call fit() first")
        return self._fitted

    @property
    def _model(self) -> CurveModel:
        if not isinstance(self._result.model, CurveModel):
            each = "group" if self._result.settings.by else "measure"
            raise InputError(
                f"each {each} has its own: see `groups`, or pick one with `group(...)`"
            )
        return self._result.model

    def _contents(self) -> Contents:
        if not self._result.facts:
            raise self._result.lacking("a report")
        return Contents.of(self._result)
