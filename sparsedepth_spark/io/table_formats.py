"""Telling the files of a Delta, Iceberg or Hudi table from plain ones.

Such a table keeps the files of deleted and replaced rows, and only its log says which count.
"""

from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatch

from ..errors import InputError
from .files import Files

# The folder that marks a table's root, and a file in it.
MARKS = {
    "delta": ("_delta_log", "*"),
    "iceberg": ("metadata", "*.metadata.json*"),
    "hudi": (".hoodie", "*"),
}
_MOST_FOLDERS = 100  # below the input, that are looked at

Probe = Callable[[str, str], bool]  # does this folder exist, with a file like that?


def probe_by(files: Callable[[str], Files]) -> Probe:
    def probe(folder: str, pattern: str) -> bool:
        try:
            place = files(folder)
            if pattern == "*":
                return place.is_folder()
            return any(fnmatch(name, pattern) for name in place.names())
        except (OSError, InputError):  # the folders above an input may be closed to its reader
            return False

    return probe


def format_at(folder: str, probe: Probe) -> str | None:
    base, mark, query = folder.partition("?") if "://" in folder else (folder, "", "")
    for form, (marker, pattern) in MARKS.items():
        if probe(f"{base.rstrip('/')}/{marker}{mark}{query}", pattern):
            return form
    return None


def refuse_parts_of_tables(path: str, files: Iterable[str], probe: Probe) -> None:
    """For an input that is about to be read as plain files: none may be in a table."""
    above = [path, *_parents(path)]
    below = {
        folder
        for file in files
        for folder in list(_parents(file))[: max(len(list(_parents(file))) - len(above), 0)]
        if "=" not in folder.rpartition("/")[2]
    }
    for folder in (*above, *sorted(below, key=len)[:_MOST_FOLDERS]):
        if form := format_at(folder, probe):
            raise InputError(
                f"the files of {path} belong to the {form} table {folder}, and may hold deleted "
                f"rows. Read the table, on --engine spark: --input {folder} --input-format {form}, "
                "or --input-table, with --where for a part of it"
            )


def _parents(path: str) -> Iterator[str]:
    """Nearest first, down to the bucket or the root."""
    base, mark, query = path.partition("?") if "://" in path else (path, "", "")
    while (base := base.rstrip("/").rpartition("/")[0]) and not base.endswith((":", ":/")):
        yield base + mark + query
