"""An MLflow flavour. It stores the files of an output folder's `model/`, and no pickle."""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from .api.estimator import SparseDepth, fitted_of, scoring_with
from .errors import InputError
from .io.files import ArrowFiles
from .model.fitted import FittedModel
from .version import VERSION

__all__ = ["load_model", "log_model", "save_model"]

FLAVOR_NAME = "sparsedepth"
_DATA = "model"


def save_model(
    model: SparseDepth,
    path: str | os.PathLike[str],
    *,
    mlflow_model: Any = None,
    signature: Any = None,
    pip_requirements: list[str] | None = None,
    metadata: dict[str, Any] | None = None,
) -> None:
    """Into a new local folder. `pip_requirements` says where a server is to get this package."""
    from mlflow import models, pyfunc

    folder, fitted = Path(path), fitted_of(model)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty: choose another path")
    fitted.save(ArrowFiles.at(str(folder / _DATA)))
    needed = pip_requirements or [f"sparsedepth-spark[mlflow]=={VERSION}"]
    (folder / "requirements.txt").write_text("".join(f"{line}\n" for line in needed))
    python = "{}.{}.{}".format(*sys.version_info)
    (folder / "python_env.yaml").write_text(
        f"python: {python}\nbuild_dependencies: [pip]\ndependencies: ['-r requirements.txt']\n"
    )
    described = mlflow_model or models.Model()
    described.signature = signature or described.signature
    described.metadata = metadata or described.metadata
    described.add_flavor(FLAVOR_NAME, data=_DATA, version=VERSION)
    pyfunc.add_to_model(described, __name__, data=_DATA, python_env="python_env.yaml")
    described.save(str(folder / "MLmodel"))


def log_model(
    model: SparseDepth, artifact_path: str | None = None, *, name: str | None = None, **options: Any
) -> Any:
    """Into the active run. `options` are those of `save_model`, and `registered_model_name`."""
    from mlflow import models

    named = {} if name is None else {"name": name}  # which MLflow 2 does not take
    place = artifact_path or (None if name else "model")
    return models.Model.log(place, sys.modules[__name__], model=model, **named, **options)


def load_model(model_uri: str, dst_path: str | None = None) -> SparseDepth:
    """One that can `transform` and `predict`."""
    from mlflow import artifacts

    with tempfile.TemporaryDirectory() as scratch:
        folder = artifacts.download_artifacts(str(model_uri), dst_path=dst_path or scratch)
        return _Pyfunc(str(Path(folder, _DATA))).model


class _Pyfunc:
    def __init__(self, path: str) -> None:
        self.model = scoring_with(FittedModel.load(ArrowFiles.at(path)))

    def predict(self, model_input: Any, params: Any = None) -> Any:
        return self.model.transform(model_input)

    def get_raw_model(self) -> SparseDepth:
        return self.model


_load_pyfunc = _Pyfunc
