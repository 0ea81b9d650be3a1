"""Columns that are held in the names of folders, as in `icd=250.10/`.

Spark and pyarrow guess their types, and would read 250.1 and 250.10, or 7 and 07, as one value.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from urllib.parse import unquote

_NULL = "__HIVE_DEFAULT_PARTITION__"
_PLAIN = re.compile(r"-?(0|[1-9]\d{0,17})(\.0|\.\d*[1-9])?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?")


def of_file(path: str) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {unquote(k): None if v == _NULL else unquote(v) for k, equals, v in pairs if equals}


def only_text(paths: Iterable[str]) -> set[str]:
    """The columns that would be respelled as numbers or dates, or are neither."""
    by_key = defaultdict[str, set[str]](set)
    for folder in {path.rpartition("/")[0] for path in paths}:
        for name, value in of_file(f"{folder}/").items():
            by_key[name] |= set() if value is None else {value}
    return {name for name, values in by_key.items() if not _survive(values)}


def _survive(values: set[str]) -> bool:
    if all(map(_DATE.fullmatch, values)):
        return True
    return all(map(_PLAIN.fullmatch, values)) and len(set(map(float, values))) == len(values)
