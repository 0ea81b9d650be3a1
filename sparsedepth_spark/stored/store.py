"""The `model/` folder: numbers in `arrays.npz`, the rest in `model.json`. No pickle."""

import hashlib
import io
import json
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.files import Files
from ..io.folder import read_json, versioned
from ..settings import Settings
from . import migrations, schema
from .curve_model import CurveModel, JointModel

# The settings that say what the data's columns and times mean; scoring starts from them.
READING = (
    *("layout", "by", "label_col", "measure_col", "measures", "id_col", "time_col", "value_col"),
    *("align", "origin_col", "seed", "domain", "intervals", "bands", "band_kind", "depths"),
    *("missing", "limits", "levels", "value_labels", "covariates", "exposure_col", "arrival_col"),
    *("visit_covariates", "timezone", "start_col", "end_col", "categories"),
    *("trials_col", "weight_col", "kinds"),
)
GROUPS = "groups"  # with `by`, a Parquet folder of the groups' models, each as its two files
VALUES = "values"  # and one of the values that name them


def reading_of(settings: Settings) -> dict[str, Any]:
    """Orders of dates other than `ymd` are a file's own, and are detected afresh."""
    packed = {"date_order": "ymd"} if settings.date_order == "ymd" else {}
    return {name: getattr(settings, name) for name in READING} | packed


def save(model: CurveModel | JointModel | None, settings: Settings, folder: Files) -> None:
    """With `by` there is no one model, and this writes only the settings."""
    description, arrays = encode(model, settings)
    folder.make()
    if arrays:
        (folder / "arrays.npz").write(arrays)
    (folder / "model.json").write(description)


def load(folder: Files) -> tuple[CurveModel | JointModel | None, dict[str, Any]]:
    """The model, or None with `by`; and the `READING` settings that it was fitted with."""
    arrays = (folder / "arrays.npz").read() if (folder / "arrays.npz").exists() else b""
    model, settings = decode(read_json(folder / "model.json"), arrays, str(folder))
    if model is None and not (folder / GROUPS).names():
        raise InputError(f"the model in {folder} is damaged: it has no {GROUPS}/")
    return model, settings


def encode(model: CurveModel | JointModel | None, settings: Settings) -> tuple[bytes, bytes]:
    """The content of `model.json` and of `arrays.npz`."""
    description, arrays = ({}, b"") if model is None else _encoded(model)
    description = {"settings": reading_of(settings)} | description
    return versioned({"model": description, "sha256": _checksum(description, arrays)}), arrays


def _encoded(model: CurveModel | JointModel) -> tuple[dict[str, Any], bytes]:
    if isinstance(model, CurveModel):
        description, arrays = schema.flattened(model)
    else:  # each measure's own file is one array of bytes
        described, files = zip(*map(_encoded, model.models), strict=True)
        description = {"measures": described}
        arrays = schema.flattened_joint(model)
        arrays |= {
            f"measure_{i}": np.frombuffer(content, np.uint8) for i, content in enumerate(files)
        }
    np.savez(buffer := io.BytesIO(), **arrays)
    return description, buffer.getvalue()


def decode(
    document: dict[str, Any], content: bytes, place: str
) -> tuple[CurveModel | JointModel | None, dict[str, Any]]:
    description = document.get("model")
    version = document["format_version"]
    if description is None or _checksum(description, content) != document.get("sha256"):
        raise InputError(f"the model in {place} is damaged: its files do not match their checksum")
    model = _decoded(description, content, version) if content else None
    settings = description["settings"]
    return model, migrations.upgraded_settings(settings, version)


def _decoded(description: dict[str, Any], content: bytes, version: int) -> Any:
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    if "measures" not in description:
        return schema.rebuilt(*migrations.upgraded(description, arrays, version))
    each = enumerate(description["measures"])
    models = tuple(
        _decoded(measure, arrays[f"measure_{i}"].tobytes(), version) for i, measure in each
    )
    return schema.rebuilt_joint(models, arrays)


def _checksum(description: Any, arrays: bytes) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode() + arrays).hexdigest()
