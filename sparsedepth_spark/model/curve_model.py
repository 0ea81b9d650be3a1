"""All that scoring a new subject needs. None of it grows with the number of subjects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.curves.judging.findings import Screening
from ..core.curves.predicting.reconstruction import Reconstruction
from ..core.depths.depth import Scorer
from ..core.depths.extremal import Order
from ..core.depths.intervals import DrawSketch
from ..core.depths.outliers import Fences
from ..core.depths.sketch import Sketch, SketchScorer
from ..core.labels.classifier import Classifier
from ..core.measures.coupling import Coupling
from ..core.measures.verdict import Evening
from ..io import ids


@dataclass(frozen=True)
class Model:
    method: Reconstruction
    alpha: float | None
    ties: str
    time_kind: str  # "number", or "date" for days since 1970
    curves: Sketch  # of the reference sample's layers
    depths: Sketch  # of its depths
    fences: Fences
    draws: DrawSketch | None
    screen: Screening
    extremal: Mapping[str, Order] = field(default_factory=dict)  # by column
    labels: Any = None  # an Arrow array of the classes, if it was fitted with any
    classifier: Classifier | None = None  # if two of them were large enough

    def lookup(self, others: tuple[str, ...] | None = None) -> SketchScorer:
        weights = np.ones(len(self.method.design.grid))
        return SketchScorer(self.curves, Scorer(self.curves.size, weights, self.ties, others or ()))


@dataclass(frozen=True)
class JointModel:
    """Of several measures."""

    names: Any  # an Arrow array of those that were fitted
    models: tuple[Model, ...]
    coupling: Coupling
    evening: Evening
    depths: Sketch  # of the reference sample's joint depths


def by_name(model: JointModel | None) -> dict[str, Model]:
    names = () if model is None else ids.as_text(model.names).to_pylist()
    return dict(zip(names, model.models if model else (), strict=True))
