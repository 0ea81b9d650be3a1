"""`SparseDepth` as stages of a Spark ML `Pipeline`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)

from . import checks
from .api import frames
from .api.estimator import SparseDepth, fitted_of, scoring_with
from .api.keywords import PLACES
from .errors import InputError
from .io.files import Files
from .settings import Settings
from .stored.fitted import FittedModel

__all__ = ["SparseDepthEstimator", "SparseDepthModel"]

_TABLES = "depth_table", "curves_table", "alerts_table"
_OF_THE_FIT = "where", "batch", "since", "day", "previous", *_TABLES


def _params_of(verb: str) -> Callable[[Any], Any]:
    """Gives a class a `Param` for each keyword that this verb takes."""

    def declare(stage: Any) -> Any:
        for setting in fields(Settings):
            if verb in setting.metadata["verbs"] and setting.name not in PLACES:
                setattr(
                    stage,
                    setting.name,
                    Param(Params._dummy(), setting.name, setting.metadata["help"]),
                )
        return stage

    return declare


def _keywords(stage: Params) -> dict[str, Any]:
    """The keywords that were set. The defaults of some depend on others."""
    return {param.name: stage.getOrDefault(param) for param in stage.params if stage.isSet(param)}


def _with_defaults(stage: Params, fitted: Mapping[str, Any]) -> None:
    usual = SparseDepth().get_params() | dict(fitted)
    stage._setDefault(**{param.name: usual[param.name] for param in stage.params})


@_params_of("run")
class SparseDepthEstimator(Estimator, DefaultParamsReadable, DefaultParamsWritable):
    """`SparseDepth` as an estimator of Spark ML. Its `fit` returns a `SparseDepthModel`.

    Parameters
    ----------
    **settings
        The keywords of `SparseDepth`, each of which is a `Param`.

    Examples
    --------
    >>> from sparsedepth_spark.ml import SparseDepthEstimator
    >>> SparseDepthEstimator(bootstrap=0).getOrDefault("bootstrap")
    0
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        _with_defaults(self, {})
        self.setParams(**settings)

    def write(self) -> MLWriter:
        return _Writer(self)

    def setParams(self, **settings: Any) -> SparseDepthEstimator:
        """Set several `Param`s, after checking them together.

        Parameters
        ----------
        **settings
            Keywords of `SparseDepth`.

        Returns
        -------
        SparseDepthEstimator
            The estimator itself.

        Examples
        --------
        >>> from sparsedepth_spark.ml import SparseDepthEstimator
        >>> SparseDepthEstimator().setParams(grid_size=9).getOrDefault("grid_size")
        9
        """
        checked = SparseDepth(**(_keywords(self) | settings))._settings  # in types that JSON has
        values = {name: getattr(checked, name) for name in settings}
        if settings.get("day") is not None:  # which the settings have spelled out as `since`
            values["day"] = checks.spelled_day(settings["day"])
        return self._set(**values)

    def _fit(self, dataset: Any) -> SparseDepthModel:
        given = _keywords(self)
        fitted = SparseDepth(**given).fit(dataset)
        try:
            model = SparseDepthModel(fitted_of(fitted))._resetUid(self.uid)
            fitted._result.write_tables_now()
        finally:
            fitted.close()
        # The model has those that say how its data are read. The others were for the fit alone.
        others = given.keys() - {*model.fitted.settings, *_OF_THE_FIT}
        return model._set(
            **{n: given[n] for n in others if isinstance(getattr(model, n, None), Param)}
        )


@_params_of("score")
class SparseDepthModel(Model, MLReadable, MLWritable):
    """A fitted stage. Its `transform` is that of `SparseDepth`, and so gives a row a subject. Its
    `Param`s say how new data differ from the fitted data.

    Parameters
    ----------
    fitted : FittedModel
        Internal: `SparseDepthEstimator.fit` and `load` make this class.

    Examples
    --------
    >>> from sparsedepth_spark.ml import SparseDepthEstimator
    >>> frame = spark.createDataFrame(visits)
    >>> SparseDepthEstimator(estimator="moments", bootstrap=0).fit(frame).transform(frame).count()
    9
    """

    def __init__(self, fitted: FittedModel) -> None:
        super().__init__()
        self.fitted = fitted
        _with_defaults(self, fitted.settings)

    def _transform(self, dataset: Any) -> Any:
        given = _keywords(self)
        if named := [name for name in _TABLES if given.get(name)]:
            raise InputError(f"{named[0]} is for the fit: write the result of transform yourself")
        model = scoring_with(self.fitted, **given)
        scored = model.transform(dataset)
        # Nobody could free a cache later, and Spark computes again what it held. Files must stay.
        if not given.get("scratch"):
            model.close()
        return scored

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader()


def _folder(spark: Any, path: str) -> Files:
    return frames.engine_named("spark", None, spark).files(path)


class _Writer(DefaultParamsWriter):
    def _handleOverwrite(self, path: str) -> None:
        """PySpark's own goes through the JVM, which a Connect session has none of."""
        _folder(self.sparkSession, path).delete()

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)
        if isinstance(self.instance, SparseDepthModel):
            self.instance.fitted.save(_folder(self.sparkSession, path) / "model")


class _Reader(MLReader):
    def load(self, path: str) -> SparseDepthModel:
        spark: Any = self.sparkSession
        # PySpark 3.5 reads through the context, which a Connect session has none of.
        metadata = DefaultParamsReader.loadMetadata(path, getattr(spark, "_sc", spark))
        model = SparseDepthModel(FittedModel.load(_folder(self.sparkSession, path) / "model"))
        DefaultParamsReader.getAndSetParams(model._resetUid(metadata["uid"]), metadata)
        return model
