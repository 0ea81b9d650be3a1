"""An MLflow flavour. It stores the files of an output folder's `model/`, and no pickle."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Sequence
from importlib.metadata import distributions, version
from pathlib import Path
from typing import Any

import pyarrow as pa

from .api.estimator import SparseDepth, fitted_of, scoring_with
from .errors import InputError
from .io.files import ArrowFiles
from .pipeline.outputs import tables
from .settings import ROW_SIZES, Settings
from .stored.fitted import FittedModel
from .version import VERSION

__all__ = ["load_model", "log_model", "save_model"]

FLAVOR_NAME = "sparsedepth"
_DATA, _CODE = "model", "code"
_LIBRARIES = "matplotlib", "numba", "numpy", "pandas", "pyarrow", "scipy", "threadpoolctl"
_TYPES = {pa.int64(): "long", pa.float64(): "double", pa.bool_(): "boolean", pa.string(): "string"}


def save_model(
    model: SparseDepth,
    path: str | os.PathLike[str],
    *,
    mlflow_model: Any = None,
    signature: Any = None,
    input_example: Any = None,
    pip_requirements: Sequence[str] | str | os.PathLike[str] | None = None,
    extra_pip_requirements: Sequence[str] | str | os.PathLike[str] | None = None,
    conda_env: Any = None,
    code_paths: Sequence[str] | None = None,
    metadata: dict[str, Any] | None = None,
) -> None:
    """Save a model in MLflow's format, with this package's own code.

    Parameters
    ----------
    model : SparseDepth
        A fitted model.
    path : str or path
        A local folder that is new or empty.
    signature, input_example
        As for MLflow's own flavours. A model of the long layout has a signature without either.
    pip_requirements, extra_pip_requirements, conda_env
        As for MLflow's own flavours. The default is the libraries that scoring needs.
    mlflow_model, code_paths, metadata
        As for MLflow's own flavours.

    Examples
    --------
    >>> import mlflow.pyfunc
    >>> from sparsedepth_spark.mlflow import save_model
    >>> save_model(model, "served")
    >>> len(mlflow.pyfunc.load_model("served").predict(visits))
    9
    """
    from mlflow import models, pyfunc
    from mlflow.models.utils import _save_example

    folder = Path(path)
    fitted = fitted_of(model)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty: choose another path")
    fitted.save(ArrowFiles.at(str(folder / _DATA)))
    _save_environment(folder, pip_requirements, extra_pip_requirements, conda_env)
    for source in (Path(__file__).parent, *map(Path, code_paths or ())):
        _copy(source, folder / _CODE / source.name)
    described = mlflow_model or models.Model()
    if input_example is not None:
        _save_example(described, input_example, str(folder))
    if signature is None:  # and False asks for none
        signature = described.signature or _signature(fitted, input_example)
    described.signature, described.metadata = signature or None, metadata or described.metadata
    described.add_flavor(FLAVOR_NAME, data=_DATA, code=_CODE, version=VERSION)
    environments = {"conda_env": "conda.yaml", "python_env": "python_env.yaml"}
    pyfunc.add_to_model(described, __name__, data=_DATA, code=_CODE, **environments)
    described.save(str(folder / "MLmodel"))


def _copy(source: Path, target: Path) -> None:
    if source.is_dir():
        shutil.copytree(
            source, target, ignore=shutil.ignore_patterns("__pycache__", "machine_code")
        )
    elif source.is_file():
        shutil.copy(source, target)
    else:
        raise InputError(f"{source} is no file or folder, so it cannot be stored with the model")


def _save_environment(folder: Path, wanted: Any, extra: Any, conda_env: Any) -> None:
    """Writes the requirements, by the functions that MLflow's guide to new flavours uses."""
    import yaml
    from mlflow.utils import environment

    wanted, extra = (
        os.fspath(requirement) if isinstance(requirement, os.PathLike) else requirement
        for requirement in (wanted, extra)
    )
    environment._validate_env_arguments(conda_env, wanted, extra)
    if conda_env is None:
        # The whole of MLflow may not take the pyarrow that stands beside its skinny edition.
        edition = "mlflow" if any(distributions(name="mlflow")) else "mlflow-skinny"
        default = [f"{name}=={version(name)}" for name in (edition, *_LIBRARIES)]
        conda_env, needed, limits = environment._process_pip_requirements(default, wanted, extra)
    else:
        conda_env, needed, limits = environment._process_conda_env(conda_env)
    (folder / "conda.yaml").write_text(yaml.safe_dump(conda_env))
    (folder / "requirements.txt").write_text("".join(f"{line}\n" for line in needed))
    if limits:
        (folder / "constraints.txt").write_text("".join(f"{line}\n" for line in limits))
    environment._PythonEnv.current().to_yaml(str(folder / "python_env.yaml"))


def _signature(fitted: FittedModel, example: Any) -> Any:
    """An example gives the columns' types. Without one they may be of any, as for `transform`."""
    from mlflow import models
    from mlflow.types import schema

    if example is not None:
        answer = scoring_with(fitted).transform(example)
        return models.ModelSignature(
            models.infer_signature(example).inputs, _outputs(fitted, answer)
        )
    settings = Settings.of(fitted.settings)
    if settings.layout != "long" or not hasattr(schema, "AnyType"):
        warnings.warn(
            "the model has no signature: give input_example, for Unity Catalog", stacklevel=3
        )
        return None
    names = [settings.id_col, settings.time_col, *(settings.measures or [settings.value_col])]
    names += [*(settings.by or ()), *settings.all_covariates]
    more = "measure_col", "origin_col", *ROW_SIZES, "start_col", "end_col"
    names += filter(None, (getattr(settings, name) for name in more))
    inputs = schema.Schema(
        [schema.ColSpec(schema.AnyType(), column) for column in dict.fromkeys(names)]
    )
    return models.ModelSignature(inputs, _outputs(fitted, None))


def _outputs(fitted: FittedModel, answer: Any) -> Any:
    """A column that is null throughout an example still has its type."""
    from mlflow import models
    from mlflow.types import schema

    settings = Settings.of(fitted.settings)
    names = [
        column for column in tables.scored_columns(settings) if answer is None or column in answer
    ]
    id_type = (
        schema.AnyType()
        if answer is None
        else models.infer_signature(answer[["id"]]).inputs.inputs[0].type
    )
    specs: list[Any] = [schema.ColSpec(id_type, "id")]
    for field in tables.Table(pa.null(), tuple(names)).schema.remove(0):
        is_list = pa.types.is_list(field.type)
        if field.name not in ("predicted", "probabilities"):  # which are of the labels' own type
            kind = schema.Array(schema.DataType.double) if is_list else _TYPES[field.type]
            specs.append(schema.ColSpec(kind, field.name, required=False))
    return schema.Schema(specs)


def log_model(
    model: SparseDepth, artifact_path: str | None = None, *, name: str | None = None, **options: Any
) -> Any:
    """Log a model to the active MLflow run.

    Parameters
    ----------
    model : SparseDepth
        A fitted model.
    artifact_path, name : str, optional
        The model's name. Either serves, with MLflow 2 or 3.
    **options
        Those of `save_model`, and `registered_model_name`.

    Returns
    -------
    mlflow.models.model.ModelInfo
        It has the `model_uri` to load the model from.

    Examples
    --------
    >>> from sparsedepth_spark.mlflow import log_model
    >>> "sparsedepth" in log_model(model, name="depth").flavors
    True
    """
    from mlflow import models, version

    if name is None or version.VERSION.startswith("2."):  # which takes no name
        artifact_path = artifact_path or name or "model"
    else:
        options["name"] = name
    return models.Model.log(artifact_path, sys.modules[__name__], model=model, **options)


def load_model(model_uri: str, dst_path: str | None = None) -> SparseDepth:
    """Load a model that was saved or logged in MLflow's format.

    Parameters
    ----------
    model_uri : str
        A local folder, or any URI of MLflow's.
    dst_path : str, optional
        Where to keep the download. By default it is not kept.

    Returns
    -------
    SparseDepth
        A model that can `transform`, `predict` and give `centiles`.

    Examples
    --------
    >>> from sparsedepth_spark.mlflow import load_model, save_model
    >>> save_model(model, "kept")
    >>> len(load_model("kept").transform(visits))
    9
    """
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
