"""Format 6: the name under which each part of a model is stored, whatever the code calls it.

A name here changes only with the format. `migrations.py` brings older formats up to this one.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..stats import Array
from ..stats.anomaly.calibration import Calibration
from ..stats.anomaly.fences import Crossing, Fences
from ..stats.anomaly.null import NullDistribution
from ..stats.anomaly.scorer import AnomalyScorer
from ..stats.classify.classifier import Classifier
from ..stats.classify.forest import Forest
from ..stats.depth.depth import PROFILES
from ..stats.depth.extremal import Order
from ..stats.depth.intervals import DrawSketch
from ..stats.depth.sketch import Sketch
from ..stats.kinds.mixture import Mixture
from ..stats.kinds.ranked import Kinds
from ..stats.model.basis import Basis
from ..stats.model.binomial import Binomial
from ..stats.model.coding import Covariate
from ..stats.model.design import Design
from ..stats.model.family import Binary, Counts, Hurdle, Measured
from ..stats.model.fits import Fits, Serial
from ..stats.model.schedule import Warp
from ..stats.model.terms import Term, Terms
from ..stats.model.thresholds import Thresholds
from ..stats.model.transforms import Amount, Log, NormalScores, Probability, Rate, Transform
from ..stats.multivariate.combination import DepthPooling
from ..stats.multivariate.coupling import Coupling
from ..stats.predict.model import FpcaModel, SingleFit
from .curve_model import CurveModel, JointModel

_FAMILY = "tail step_tail scale_tail wrong widening places log_factors pinned step precision grain"
_FAMILY += " inflation weighted usual_weight"
# The names of each type's fields in `arrays.npz`, in the order in which it declares them.
KEYS: dict[type, str] = {
    Fits: "means loadings noise_variances",
    Serial: "variance reach",
    Warp: "times positions",
    Log: "floor",
    NormalScores: "values scores",
    Rate: "shift",
    Probability: "no yes sd",
    Amount: "intercept slope shift",
    Counts: _FAMILY,
    Binomial: _FAMILY,
    Binary: f"{_FAMILY} no yes",
    Hurdle: f"{_FAMILY} intercept slope usual noise",
    Measured: f"{_FAMILY} floor ceiling origin limited",
    Thresholds: "surprising ordinary one_sided flat quietest longest_tail apart veto wild_score "
    "mismatched",
    NullDistribution: "freedom scale starts most_visits ties step_sd of_last_visit "
    "step_freedom stretches rows",
    Calibration: "starts quantiles scales shapes caution",
    Crossing: "quantiles limit",
    Sketch: "cuts counts",
    Order: "cuts counts",
    Forest: "roots features thresholds children shares",
    Coupling: "excess scale tail borrows",
    DepthPooling: "covariance",
    Mixture: "directions shares means root",
    Terms: "shapes centre",
    Term: "mean log_sd variance",
}
_TRANSFORMS = {"log": Log, "normal": NormalScores, "rate": Rate, "probability": Probability}
_TRANSFORMS |= {"amount": Amount, "none": Transform}
_FAMILIES = {"measured": Measured, "counts": Counts, "binary": Binary, "hurdle": Hurdle}
_FAMILIES["binomial"] = Binomial

Arrays = dict[str, Any]


def _named(prefix: str, part: Any) -> Arrays:
    if type(part) not in KEYS:
        return {}
    pairs = zip(KEYS[type(part)].split(), fields(part), strict=False)  # any later ones are parts
    named = {prefix + key: getattr(part, field.name) for key, field in pairs}
    return named | _named(f"{prefix}serial_", part.serial) if isinstance(part, Fits) else named


def _part(arrays: Arrays, prefix: str, kind: Any) -> Any:
    """One part of a model, from its stored arrays; none if the model has none."""
    keys = [prefix + key for key in KEYS[kind].split()]
    if keys[0] not in arrays:
        return None
    part = kind(
        *(array if array.ndim else array.item() for array in (np.asarray(arrays[k]) for k in keys))
    )
    if kind is Fits:
        return replace(part, serial=_part(arrays, f"{prefix}serial_", Serial) or Serial())
    return part


def _key(names: Mapping[str, Any], part: Any) -> str:
    return next(name for name, kind in names.items() if type(part) is kind)


def _design_named(prefix: str, design: Design) -> tuple[dict[str, Any], Arrays]:
    kinds: dict[str, Any] = {
        "transform": _key(_TRANSFORMS, design.transform),
        "law": _key(_FAMILIES, design.family),
    }
    arrays: Arrays = {
        "standardisation": [design.centre, design.scale],
        "plausible": design.plausible,
    }
    arrays |= _named("transform_", design.transform) | _named("law_", design.family)
    arrays = arrays | _named("terms_", design.terms)
    kinds["terms"] = []
    for number, term in enumerate(design.terms.each if design.terms else ()):
        covariate = term.covariate
        place = (
            covariate.role,
            covariate.column,
            covariate.width,
            covariate.zone,
            covariate.has_missing,
        )
        kinds["terms"].append([covariate.name, covariate.levels, covariate.logged, *place])
        arrays |= _named(f"term_{number}_", term) | {f"term_{number}_knots": covariate.knots}
        if term.log_noise.size:
            arrays[f"term_{number}_log_noise"] = term.log_noise
    return {prefix + k: v for k, v in kinds.items()}, {prefix + k: v for k, v in arrays.items()}


def _design(prefix: str, description: dict[str, Any], arrays: Arrays) -> Design:
    """The grid, the splines and the thresholds are the same for all of a model's designs."""
    kind = _TRANSFORMS[description[prefix + "transform"]]
    family = _part(arrays, prefix + "law_", _FAMILIES[description[prefix + "law"]])
    centre, scale = arrays[prefix + "standardisation"].tolist()
    return Design(
        arrays["grid"],
        Basis(arrays["means"].shape[1]),
        centre,
        scale,
        tuple(arrays[prefix + "plausible"].tolist()),
        _part(arrays, prefix + "transform_", kind) if kind in KEYS else Transform(),
        _part(arrays, "warp_", Warp),
        replace(family, **{n: tuple(value) for n, value in vars(family).items() if np.ndim(value)}),
        _part(arrays, "threshold_", Thresholds),
        _terms(prefix, description.get(prefix + "terms", ()), arrays),
    )


def _terms(prefix: str, described: Any, arrays: Arrays) -> Terms | None:
    each = []
    for number, (name, levels, *more) in enumerate(described):
        key_prefix = f"{prefix}term_{number}_"
        levels = None if levels is None else tuple(levels)
        covariate = Covariate(name, arrays[key_prefix + "knots"], levels, *more)
        mean, log_sd, variance = (arrays[key_prefix + key] for key in KEYS[Term].split())
        log_noise = arrays.get(key_prefix + "log_noise", np.empty(0))
        each.append(Term(mean, log_sd, variance, covariate, log_noise))
    return replace(_part(arrays, prefix + "terms_", Terms), each=tuple(each)) if each else None


def flattened(model: CurveModel) -> tuple[dict[str, Any], Arrays]:
    """What goes into `model.json`, and into `arrays.npz`."""
    fpca = model.fpca
    design = model.fpca.design
    screen = model.screen
    fences = model.fences
    description, arrays = _design_named("", design)
    description |= {
        "alpha": model.alpha,
        "ties": model.ties,
        "bounds": list(fpca.bounds),
        "taper": fpca.taper,
        "is_score": fpca.is_score,
        "averaged": fpca.averaged,
        "repeats": fpca.repeats,
        "time_kind": model.time_kind,
    }
    arrays |= {"grid": design.grid, "box": fences.box, "fences": fences.limits}
    arrays["shape_fence"] = fences.wiggle
    parts: dict[str, Any] = {"": fpca.fits}
    parts |= {"warp_": design.warp, "crossing_": fences.crossing, "threshold_": design.thresholds}
    parts |= {f"order_of_{name}_": order for name, order in model.extremal.items()}
    parts["draw_"] = model.draws and model.draws.fits
    sketches = {"curve": model.curves, "depth": model.depths, "draw": model.draws}
    if model.kinds is not None:
        parts["kinds_"] = model.kinds.mixture
        sketches |= {f"kind_{kind}": sketch for kind, sketch in enumerate(model.kinds.sketches)}
    for name, sketch in sketches.items():
        if sketch is not None:
            narrow = sketch.counts.astype(np.min_scalar_type(sketch.counts.max()))
            arrays |= {f"{name}_cuts": sketch.cuts, f"{name}_counts": narrow}
    if model.present_shape is not None:
        arrays["present_shape"] = model.present_shape
    if model.labels is not None:
        arrays["labels"] = _packed(model.labels)
    if (classifier := model.classifier) is not None:
        arrays |= {
            "classifier_weights": classifier.weights,
            "classifier_offsets": classifier.offsets,
        }
        parts |= {"class_": classifier.fits, "forest_": classifier.forest}
    parts |= {"judge_": screen.null, "calibration_": screen.calibration}
    arrays |= {} if screen.shape is None else {"centile_shape": screen.shape}
    if screen.reference is not None:
        kinds, of_reference = _design_named("reference_", screen.reference.design)
        description = description | kinds
        arrays = arrays | of_reference
        parts["reference_"] = screen.reference.fit
    return description, arrays | {k: v for pair in parts.items() for k, v in _named(*pair).items()}


def rebuilt(description: dict[str, Any], arrays: Arrays) -> CurveModel:
    def part(prefix: str, kind: Any) -> Any:
        return _part(arrays, prefix, kind)

    def sketched(name: str) -> tuple[Any, Any]:
        return arrays[f"{name}_cuts"], arrays[f"{name}_counts"].astype(np.int64)

    fits = part("", Fits)
    design = _design("", description, arrays)
    bounds = tuple(description["bounds"])
    taper = description["taper"] and tuple(description["taper"])
    tested = part("judge_", NullDistribution), part("calibration_", Calibration)
    screen = AnomalyScorer(*tested, shape=arrays.get("centile_shape"))
    if (reference_fit := part("reference_", Fits)) is not None:
        reference = SingleFit(_design("reference_", description, arrays), reference_fit)
        screen = replace(screen, reference=reference)
    classifier = None
    if (by_class := part("class_", Fits)) is not None:
        weights, offsets = arrays["classifier_weights"], arrays["classifier_offsets"]
        classifier = Classifier(by_class, part("forest_", Forest), weights, offsets)
    kinds = None
    if (mixture := part("kinds_", Mixture)) is not None:
        kinds = Kinds(mixture, tuple(Sketch(*sketched(f"kind_{k}")) for k in range(len(mixture))))
    limits = arrays["box"], arrays["fences"], float(arrays["shape_fence"])
    return CurveModel(
        FpcaModel(
            design,
            fits,
            bounds,
            taper,
            *(description[name] for name in ("averaged", "repeats", "is_score")),
        ),
        description["alpha"],
        description["ties"],
        description["time_kind"],
        Sketch(*sketched("curve")),
        Sketch(*sketched("depth")),
        Fences(*limits, part("crossing_", Crossing), design.thresholds),
        DrawSketch(*sketched("draw"), part("draw_", Fits)) if "draw_cuts" in arrays else None,
        screen,
        {
            name: reference_fit
            for name in PROFILES.values()
            if (reference_fit := part(f"order_of_{name}_", Order))
        },
        _unpacked(arrays["labels"]) if "labels" in arrays else None,
        classifier,
        arrays.get("present_shape"),
        kinds,
    )


def flattened_joint(model: JointModel) -> Arrays:
    """What the measures share."""
    shared = _named("coupling_", model.coupling) | _named("evening_", model.pooling)
    shared |= _named("mismatch_", model.coupling.calibration)
    return shared | _named("depth_", model.depths) | {"names": _packed(model.names)}


def rebuilt_joint(models: tuple[CurveModel, ...], arrays: Arrays) -> JointModel:
    calibration = _part(arrays, "mismatch_", Calibration)
    coupling = replace(_part(arrays, "coupling_", Coupling), calibration=calibration)
    shared = _part(arrays, "evening_", DepthPooling), _part(arrays, "depth_", Sketch)
    return JointModel(_unpacked(arrays["names"]), models, coupling, *shared)


def _packed(values: pa.Array) -> Array:
    """The values as the bytes of an Arrow stream, which keep any type."""
    rows = pa.record_batch([values], ["values"])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as stream:
        stream.write_batch(rows)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _unpacked(content: Array) -> pa.Array:
    return pa.ipc.open_stream(content.tobytes()).read_next_batch()[0]
