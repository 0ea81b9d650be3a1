"""Plots and the report of a fitted `SparseDepth`. matplotlib is imported on first use."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .tables import Tables


class Pictures(Tables):
    def figures(self) -> dict[str, Any]:
        """The report's plots as matplotlib figures, by name."""
        from ..report.figures import figures

        return figures(self._contents())

    def plot(self, ids: Any) -> Any:
        """A matplotlib figure of these fitted subjects: curve, 95% band and observations, with
        suspect ones marked. A loaded model has observations if it was saved with them."""
        from ..report.figures import measure_panels, subject_panels
        from ..report.portraits import joint_portraits, portraits

        if self._result.settings.measure_heading and not self._result.settings.by:
            return measure_panels(self._contents(), joint_portraits(self._result, ids))
        contents = replace(self._contents(), model=self._model)
        return subject_panels(contents, portraits(self._result, ids))

    def report(self) -> str:
        """The report, one self-contained HTML page."""
        from ..report.page import page

        return page(self._contents())

    def _repr_html_(self) -> str | None:
        from ..report.page import fragment

        return fragment(self._contents()) if self._fitted and self._fitted.facts else None
