"""All that scoring a new subject needs. None of it grows with the number of subjects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..io.columns import ids
from ..stats import Array
from ..stats.anomaly.fences import Fences
from ..stats.anomaly.scorer import AnomalyScorer
from ..stats.classify.classifier import Classifier
from ..stats.depth.depth import DepthScorer
from ..stats.depth.extremal import Order
from ..stats.depth.intervals import DrawSketch
from ..stats.depth.sketch import Sketch, SketchScorer
from ..stats.kinds.ranked import Kinds
from ..stats.multivariate.combination import DepthPooling
from ..stats.multivariate.coupling import Coupling
from ..stats.predict.centiles import Centiles
from ..stats.predict.model import FpcaModel


@dataclass(frozen=True)
class CurveModel:
    fpca: FpcaModel
    alpha: float | None
    ties: str
    time_kind: str  # "number", or "date" for days since 1970
    curves: Sketch  # of the reference sample's layers
    depths: Sketch  # of its depths
    fences: Fences
    draws: DrawSketch | None
    screen: AnomalyScorer
    extremal: Mapping[str, Order] = field(default_factory=dict)  # by column
    labels: Any = None  # an Arrow array of the classes, if it was fitted with any
    classifier: Classifier | None = None  # if two of them were large enough
    present_shape: Array | None = None  # of the centiles, where subjects start or end
    kinds: Kinds | None = None

    @property
    def centiles(self) -> Centiles:
        shape = self.screen.shape if self.present_shape is None else self.present_shape
        return Centiles(*(self.screen.reference or self.fpca.own), self.fpca.centile_bounds, shape)

    def lookup(self, others: tuple[str, ...] | None = None) -> SketchScorer:
        weights = np.ones(len(self.fpca.design.grid))
        return SketchScorer(
            self.curves, DepthScorer(self.curves.size, weights, self.ties, others or ())
        )


@dataclass(frozen=True)
class JointModel:
    """The model of several measures."""

    names: Any  # an Arrow array of those that were fitted
    models: tuple[CurveModel, ...]
    coupling: Coupling
    pooling: DepthPooling
    depths: Sketch  # of the reference sample's joint depths


def by_name(model: JointModel | None) -> dict[str, CurveModel]:
    names = () if model is None else ids.as_text(model.names).to_pylist()
    return dict(zip(names, model.models if model else (), strict=True))
