"""The `model/` folder: numbers in `arrays.npz`, the rest in `model.json`. No pickle."""

import hashlib
import io
import json
from typing import Any

import numpy as np

from ..core.curves.basis import Basis
from ..core.curves.design import Design
from ..core.curves.fits import Fits
from ..core.curves.reconstruction import Reconstruction
from ..core.curves.schedule import Warp
from ..core.curves.transform import Log, NormalScores, Transform
from ..core.depths.intervals import DrawSketch
from ..core.depths.outliers import Fences
from ..core.depths.sketch import Sketch
from ..core.model import Model
from ..errors import InputError
from ..settings import Settings
from .files import Files
from .folder import read_json, versioned

# The settings that say what the data's columns and times mean; scoring starts from them.
READING = (
    "layout",
    "id_col",
    "time_col",
    "value_col",
    "align",
    "origin_col",
    "seed",
    "domain",
    "intervals",
    "bands",
)


def save(model: Model, settings: Settings, folder: Files) -> None:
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
    for prefix, part in (("transform", design.transform), ("warp", design.warp)):
        arrays |= {
            f"{prefix}_{name}": array for name, array in getattr(part, "__dict__", {}).items()
        }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    description = {
        "alpha": model.alpha,
        "ties": model.ties,
        "transform": design.transform.name,
        "bounds": list(model.method.bounds),
        "taper": model.method.taper,
        "time_kind": model.time_kind,
        "settings": {name: getattr(settings, name) for name in READING},
    }
    checksum = _checksum(description, buffer.getvalue())
    folder.make()
    (folder / "arrays.npz").write(buffer.getvalue())
    (folder / "model.json").write(versioned({"model": description, "sha256": checksum}))


def load(folder: Files) -> tuple[Model, dict[str, Any]]:
    """The model, and the `READING` settings that it was fitted with."""
    document = read_json(folder / "model.json")
    content = (folder / "arrays.npz").read() if (folder / "arrays.npz").exists() else b""
    description = document.get("model")
    if description is None or _checksum(description, content) != document.get("sha256"):
        raise InputError(f"the model in {folder} is damaged: its files do not match their checksum")
    arrays = np.load(io.BytesIO(content), allow_pickle=False)

    def sketched(name: str) -> tuple[Any, Any]:
        return arrays[f"{name}_cuts"], arrays[f"{name}_counts"].astype(np.int64)

    def fitted(prefix: str) -> Fits:
        return Fits(*(arrays[prefix + name] for name in ("means", "loadings", "noise_variances")))

    fits = fitted("")
    centre, scale = arrays["standardisation"].tolist()
    plausible = tuple(arrays["plausible"].tolist())
    basis = Basis(fits.means.shape[1])
    # Format 1 has neither a transform nor a warp.
    transform = Transform()
    if description.get("transform") == "log":
        transform = Log(float(arrays["transform_floor"]))
    elif description.get("transform") == "normal":
        transform = NormalScores(arrays["transform_values"], arrays["transform_scores"])
    warp = Warp(arrays["warp_times"], arrays["warp_positions"]) if "warp_times" in arrays else None
    design = Design(arrays["grid"], basis, centre, scale, plausible, transform, warp)
    taper = tuple(description["taper"]) if description.get("taper") else None
    model = Model(
        Reconstruction(design, fits, tuple(description["bounds"]), taper),
        description["alpha"],
        description["ties"],
        description["time_kind"],
        Sketch(*sketched("curve")),
        Sketch(*sketched("depth")),
        Fences(arrays["box"], arrays["fences"], float(arrays["shape_fence"])),
        DrawSketch(*sketched("draw"), fitted("draw_")) if "draw_cuts" in arrays else None,
    )
    return model, description["settings"]


def _checksum(description: Any, arrays: bytes) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode() + arrays).hexdigest()
