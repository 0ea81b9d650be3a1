"""The keywords of `SparseDepth`, by scikit-learn's conventions."""

from __future__ import annotations

import inspect
from dataclasses import asdict, fields
from typing import Any, TypeVar

from ..errors import InputError
from ..settings import Settings

PLACES = ("input", "input_table", "input_format", "model", "output")  # the command line's alone
SIGNATURE = inspect.Signature(
    [
        inspect.Parameter(setting.name, inspect.Parameter.KEYWORD_ONLY, default=setting.default)
        for setting in fields(Settings)
        if setting.name not in PLACES
    ]
)

_Self = TypeVar("_Self", bound="Keywords")


class Keywords:
    def __init__(self, **settings: Any) -> None:
        for name in PLACES:
            if name in settings:
                raise InputError(f"{name!r} is not a keyword: pass data to fit(), a path to save()")
        self._settings = Settings.of(_without_open_engine(settings))
        self._given = settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give every keyword, as scikit-learn expects.

        Parameters
        ----------
        deep : bool
            Ignored, since no keyword is an estimator.

        Returns
        -------
        dict
            The keywords and their values. `engine` is None where the data decide.

        Examples
        --------
        >>> model.get_params()["bootstrap"]
        0
        """
        names = (field.name for field in fields(Settings) if field.name not in PLACES)
        return {name: getattr(Settings, name) for name in names} | {"engine": None} | self._given

    def set_params(self: _Self, **settings: Any) -> _Self:
        """Change keywords. What was fitted stays as it is until the next `fit`.

        Parameters
        ----------
        **settings
            Keywords of `SparseDepth`.

        Returns
        -------
        SparseDepth
            The model itself.

        Examples
        --------
        >>> SparseDepth().set_params(grid_size=9)
        SparseDepth(grid_size=9)
        """
        changed = Keywords(**(self._given | settings))
        self._settings, self._given = changed._settings, changed._given
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags, TransformerTags  # only scikit-learn asks

        return Tags(None, TargetTags(required=False), TransformerTags(preserves_dtype=[]))

    def __repr__(self) -> str:
        usual = Settings(estimator=self._settings.estimator), Settings
        chosen = asdict(self._settings).items()
        changed = (f"{n}={v!r}" for n, v in chosen if v != getattr(usual[n == "estimator"], n))
        return f"SparseDepth({', '.join(changed)})"


def _without_open_engine(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value for name, value in settings.items() if name != "engine" or value is not None
    }
