"""Plots and the report of a fitted `SparseDepth`. matplotlib is imported on first use."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .tables import Tables


class Pictures(Tables):
    def figures(self) -> dict[str, Any]:
        """Draw the report's plots.

        Returns
        -------
        dict
            matplotlib figures, by name.

        Examples
        --------
        >>> "boxplot" in model.figures()
        True
        """
        from ..report.figures import figures

        return figures(self._contents())

    def plot(self, ids: Any) -> Any:
        """Draw some fitted subjects: the curve, its 95% band and the observations, with suspect
        ones marked. A loaded model has observations if it was saved with them.

        Parameters
        ----------
        ids : sequence
            The subjects' ids.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each subject.

        Examples
        --------
        >>> model.plot([0, 4]).savefig("subjects.png")
        """
        from ..report.figures import measure_panels, subject_panels
        from ..report.portraits import joint_portraits, portraits

        if self._result.settings.measure_heading and not self._result.settings.by:
            return measure_panels(self._contents(), joint_portraits(self._result, ids))
        contents = replace(self._contents(), model=self._model)
        return subject_panels(contents, portraits(self._result, ids))

    def report(self) -> str:
        """Write the report.

        Returns
        -------
        str
            One self-contained HTML page.

        Examples
        --------
        >>> "9 subjects were observed" in model.report()
        True
        """
        from ..report.page import page

        return page(self._contents())

    def _repr_html_(self) -> str | None:
        from ..report.page import fragment

        return fragment(self._contents()) if self._fitted and self._fitted.facts else None
