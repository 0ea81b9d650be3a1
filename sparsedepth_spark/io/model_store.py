"""The `model/` folder: numbers in `arrays.npz`, the rest in `model.json`. No pickle."""

import hashlib
import io
import json
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..core import Array
from ..core.curves.basis import Basis
from ..core.curves.design import Design
from ..core.curves.fits import Fits
from ..core.curves.judging.calibration import Calibration
from ..core.curves.judging.findings import Screening
from ..core.curves.judging.surprise import Judge, Standards
from ..core.curves.laws.families import Binary, Counts, Hurdle, Measured
from ..core.curves.predicting.reconstruction import Reconstruction
from ..core.curves.schedule import Warp
from ..core.curves.transform import Amount, Log, NormalScores, Probability, Rate, Transform
from ..core.depths.depth import PROFILES
from ..core.depths.extremal import Order
from ..core.depths.intervals import DrawSketch
from ..core.depths.outliers import Crossing, Fences
from ..core.depths.sketch import Sketch
from ..core.labels.classifier import Classifier
from ..core.labels.forest import Forest
from ..core.measures.coupling import Coupling
from ..core.measures.verdict import Evening
from ..core.model import JointModel, Model
from ..errors import InputError
from ..legacy.published import PlainGaussian
from ..legacy.screening import SUSPECT, Screen
from ..settings import Settings
from .files import Files
from .folder import read_json, versioned

# The settings that say what the data's columns and times mean; scoring starts from them.
READING = (
    "layout",
    "by",
    "label_col",
    "measure_col",
    "measures",
    "id_col",
    "time_col",
    "value_col",
    "align",
    "origin_col",
    "seed",
    "domain",
    "intervals",
    "bands",
    "band_kind",
    "depths",
    "missing",
    "limits",
    "levels",
    "value_labels",
)


_TRANSFORMS = {kind.name: kind for kind in (Log, NormalScores, Rate, Probability, Amount)}
_LAWS = {"measured": Measured, "counts": Counts, "binary": Binary, "hurdle": Hurdle}
_LAW_NAMES: dict[type, str] = {kind: name for name, kind in _LAWS.items()}

GROUPS = "groups"  # with `by`, a Parquet folder of the groups' models, each as its two files
VALUES = "values"  # and one of the values that name them


def save(model: Model | JointModel | None, settings: Settings, folder: Files) -> None:
    """With `by` there is no one model, and this writes only the settings."""
    description, arrays = encode(model, settings)
    folder.make()
    if arrays:
        (folder / "arrays.npz").write(arrays)
    (folder / "model.json").write(description)


def load(folder: Files) -> tuple[Model | JointModel | None, dict[str, Any]]:
    """The model, or None with `by`; and the `READING` settings that it was fitted with."""
    arrays = (folder / "arrays.npz").read() if (folder / "arrays.npz").exists() else b""
    model, settings = decode(read_json(folder / "model.json"), arrays, str(folder))
    if model is None and not (folder / GROUPS).names():
        raise InputError(f"the model in {folder} is damaged: it has no {GROUPS}/")
    return model, settings


def encode(model: Model | JointModel | None, settings: Settings) -> tuple[bytes, bytes]:
    """The content of `model.json` and of `arrays.npz`."""
    description: dict[str, Any] = {"settings": {name: getattr(settings, name) for name in READING}}
    if settings.date_order == "ymd":  # the other orders are a file's own, and detected afresh
        description["settings"]["date_order"] = "ymd"
    arrays = b""
    if model is not None:
        arrays, description = _arrays(model), description | _described(model)
    return versioned({"model": description, "sha256": _checksum(description, arrays)}), arrays


def _described(model: Model | JointModel) -> dict[str, Any]:
    if isinstance(model, JointModel):
        return {"measures": list(map(_described, model.models))}
    return {
        "alpha": model.alpha,
        "ties": model.ties,
        "transform": model.method.design.transform.name,
        "law": _LAW_NAMES.get(type(model.method.design.law)),
        "bounds": list(model.method.bounds),
        "taper": model.method.taper,
        "averaged": model.method.averaged,
        "repeats": model.method.repeats,
        "time_kind": model.time_kind,
    }


def _arrays(model: Model | JointModel) -> bytes:
    if isinstance(model, JointModel):  # each measure's own file is one array of bytes
        own = {
            f"measure_{i}": np.frombuffer(_arrays(m), np.uint8) for i, m in enumerate(model.models)
        }
        shared = {"coupling": model.coupling, "evening": model.evening, "depth": model.depths}
        return _npz(own | {"names": packed(model.names)}, shared)
    design = model.method.design
    arrays: dict[str, Any] = {
        "grid": design.grid,
        "standardisation": np.array([design.centre, design.scale]),
        "plausible": np.array(design.plausible),
        **vars(model.method.fits),
        "box": model.fences.box,
        "fences": model.fences.limits,
        "shape_fence": np.array(model.fences.wiggle),
    }
    for name, sketch in (("curve", model.curves), ("depth", model.depths), ("draw", model.draws)):
        if sketch is not None:
            narrow = sketch.counts.astype(np.min_scalar_type(sketch.counts.max()))
            arrays |= {f"{name}_cuts": sketch.cuts, f"{name}_counts": narrow}
    if model.draws is not None:
        arrays |= {f"draw_{name}": array for name, array in vars(model.draws.fits).items()}
    screen = model.screen
    parts: dict[str, Any] = {
        "transform": design.transform,
        "warp": design.warp,
        "law": design.law,
        "crossing": model.fences.crossing,
    }
    parts |= {f"order_of_{name}": order for name, order in model.extremal.items()}
    if model.labels is not None:
        arrays["labels"] = packed(model.labels)
    if (judges := model.classifier) is not None:
        arrays |= {"classifier_weights": judges.weights, "classifier_offsets": judges.offsets}
        parts |= {"class": judges.fits, "forest": judges.forest}
    if isinstance(screen, Screen):
        arrays["suspect_limit"] = screen.limit
        parts |= {"screen": screen.fit, "calibration": screen.calibration}
    elif isinstance(screen, Judge):
        parts |= {"judge": screen.standards, "calibration": screen.calibration}
    return _npz(arrays, parts)


def _npz(arrays: dict[str, Any], parts: dict[str, Any]) -> bytes:
    for prefix, part in parts.items():
        if is_dataclass(part):
            arrays |= {
                f"{prefix}_{field.name}": getattr(part, field.name) for field in fields(part)
            }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def decode(
    document: dict[str, Any], content: bytes, place: str
) -> tuple[Model | JointModel | None, dict[str, Any]]:
    description = document.get("model")
    if description is None or _checksum(description, content) != document.get("sha256"):
        raise InputError(f"the model in {place} is damaged: its files do not match their checksum")
    settings = description["settings"]
    if settings.get("measure_col"):  # up to format 3, the measures of a Stata file were its codes
        settings = {"value_labels": "codes"} | settings
    return _model(description, content) if content else None, settings


def _model(description: dict[str, Any], content: bytes) -> Any:
    arrays = np.load(io.BytesIO(content), allow_pickle=False)

    def sketched(name: str) -> tuple[Any, Any]:
        return arrays[f"{name}_cuts"], arrays[f"{name}_counts"].astype(np.int64)

    def fitted(prefix: str) -> Fits:
        return Fits(*(arrays[prefix + name] for name in ("means", "loadings", "noise_variances")))

    def part(kind: Any, prefix: str) -> Any:
        """A field that an older format lacks takes its default."""
        found = {own.name: arrays.get(f"{prefix}_{own.name}") for own in fields(kind)}
        given = {n: own if own.ndim else own.item() for n, own in found.items() if own is not None}
        return kind(**given) if given else None

    if "measures" in description:
        each = enumerate(description["measures"])
        models = tuple(_model(own, arrays[f"measure_{i}"].tobytes()) for i, own in each)
        shared = part(Coupling, "coupling"), part(Evening, "evening"), part(Sketch, "depth")
        return JointModel(unpacked(arrays["names"]), models, *shared)

    fits = fitted("")
    centre, scale = arrays["standardisation"].tolist()
    plausible = tuple(arrays["plausible"].tolist())
    basis = Basis(fits.means.shape[1])
    # Format 1 has none of these parts, and format 2 no law.
    kind = _TRANSFORMS.get(description.get("transform", ""))
    transform = part(kind, "transform") if kind else Transform()
    warp, crossing = part(Warp, "warp"), part(Crossing, "crossing")
    law = part(_LAWS[description["law"]], "law") if description.get("law") else None
    law = law and replace(law, places=tuple(law.places), log_factors=tuple(law.log_factors))
    calibration = part(Calibration, "calibration")
    screen: Screening
    if law is None:
        limit = float(arrays.get("suspect_limit", SUSPECT))
        screen = Screen(basis, part(Fits, "screen") or fits[:1], limit, calibration)
    else:
        screen = Judge(part(Standards, "judge"), calibration)
    design = Design(
        arrays["grid"], basis, centre, scale, plausible, transform, warp, law or PlainGaussian()
    )
    taper = tuple(description["taper"]) if description.get("taper") else None
    later: dict[str, Any] = {
        name: description[name] for name in ("averaged", "repeats") if name in description
    }
    later = {"repeats": "wild" if law else "none"} | later
    classifier = None
    if (by_class := part(Fits, "class")) is not None:
        weights, offsets = arrays["classifier_weights"], arrays["classifier_offsets"]
        classifier = Classifier(by_class, part(Forest, "forest"), weights, offsets)
    return Model(
        Reconstruction(design, fits, tuple(description["bounds"]), taper, **later),
        description["alpha"],
        description["ties"],
        description["time_kind"],
        Sketch(*sketched("curve")),
        Sketch(*sketched("depth")),
        Fences(arrays["box"], arrays["fences"], float(arrays["shape_fence"]), crossing),
        DrawSketch(*sketched("draw"), fitted("draw_")) if "draw_cuts" in arrays else None,
        screen,
        {name: own for name in PROFILES.values() if (own := part(Order, f"order_of_{name}"))},
        unpacked(arrays["labels"]) if "labels" in arrays else None,
        classifier,
    )


def packed(values: pa.Array) -> Array:
    """As the bytes of an Arrow stream, which keep any type."""
    rows, sink = pa.record_batch([values], ["values"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as stream:
        stream.write_batch(rows)
    return np.frombuffer(sink.getvalue(), np.uint8)


def unpacked(content: Array) -> pa.Array:
    return pa.ipc.open_stream(content.tobytes()).read_next_batch()[0]


def _checksum(description: Any, arrays: bytes) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode() + arrays).hexdigest()
