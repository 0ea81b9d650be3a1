"""Publishing a result so that a job may die at any moment and lose nothing.

A result is written under `_staging/`, and then swapped in:

1. the old `run.json`, then the old parts, move to `_previous/`;
2. the mark `_previous/_whole` says that any part now in the folder is new;
3. the new parts, then the new `run.json`, move in;
4. `_previous/` and `_staging/` are deleted.

So `run.json` is there only when every part beside it belongs to it. After a death between 1 and 3
the next job first puts the old result back.

Where a move is a copy and there is no old result, the parts are written in place after the mark of
step 2, and `run.json` last.
"""

import json
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..errors import InputError
from .files import Files

FORMAT_VERSION = 6
TOOL = "sparsedepth-spark"
RECORD = "run.json"
TABLES = (
    *("depth", "curves", "observations", "scores", "groups", "summaries"),
    *("comparison", "differences", "measures", "alerts", "effects", "contrasts", "kinds"),
)
FOLDERS = (*TABLES, "model")
PARTS = (*FOLDERS, "summary.json", "report.html")
STAGING, PREVIOUS, WHOLE = "_staging", "_previous", "_whole"

# What this tool, Spark and Hadoop's committers leave in the parts.
_OURS = re.compile(
    r"\.?(part-\d.*\.parquet|_SUCCESS|_committed_.*|_started_.*|model\.json|arrays\.npz)(\.crc)?"
    r"|\.DS_Store"
)
_JOB = re.compile(r"sparsedepth-[0-9a-f]{32}")


def is_ours(name: str) -> bool:
    return _OURS.fullmatch(name) is not None


def read_json(file: Files) -> dict[str, Any]:
    """A versioned document that this tool wrote."""
    try:
        document = json.loads(file.read())
        tool = document["tool"]
        version = int(document["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        tool = None
    if tool != TOOL:
        raise InputError(f"{file} is missing, damaged, or was not written by sparsedepth")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads: upgrade sparsedepth-spark"
        )
    return document


def versioned(document: Mapping[str, Any]) -> bytes:
    whole = {"tool": TOOL, "format_version": FORMAT_VERSION, **document}
    return json.dumps(whole, indent=1, allow_nan=False).encode()


def read_record(folder: Files) -> dict[str, Any]:
    """The `run.json` of a complete result."""
    if not folder.is_folder():
        raise InputError(f"there is no result folder {folder}")
    if not (folder / RECORD).exists():
        earlier = (folder / PREVIOUS / RECORD).exists()
        hint = "; a job was interrupted, and running it again recovers it" if earlier else ""
        raise InputError(f"{folder} holds no complete result: it has no {RECORD}{hint}")
    return read_json(folder / RECORD)


def check_apart(folder: Files, source: Files, role: str) -> None:
    """Refuse an output that would replace, or be read as part of, something the job reads."""
    if source.holds(folder) or any((folder / p).holds(source) for p in (*PARTS, STAGING, PREVIOUS)):
        raise InputError(f"the output {folder} overlaps the {role} {source}: choose another output")


@contextmanager
def publishing(folder: Files, overwrite: bool) -> Iterator[Files]:
    """Yield a place to write a result, and swap that in if no exception is raised."""
    if folder.exists() and not folder.is_folder():
        raise InputError(f"the output {folder} is a file, not a folder")
    existed = folder.exists()
    _recover(folder)
    _check_replaceable(folder, overwrite)
    staged = scratch_in(folder)
    in_place = folder.renames_by_copying and not (folder / RECORD).exists()
    try:
        staged.make()
        if in_place:
            (folder / PREVIOUS).make()
            (folder / PREVIOUS / WHOLE).write(b"")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error}") from None
    try:
        yield folder if in_place else staged
    except BaseException:
        _recover(folder)
        if not existed and not folder.names():
            folder.delete()
        raise
    _tidy(folder) if in_place else _swap(folder, staged)


def scratch_in(folder: Files) -> Files:
    """A place that publishing, or the next job after a death, deletes."""
    return folder / STAGING / f"sparsedepth-{uuid.uuid4().hex}"


def _check_replaceable(folder: Files, overwrite: bool) -> None:
    present = [part for part in PARTS if _holds_data(folder / part)]
    if not (folder / RECORD).exists():
        if present:
            raise InputError(
                f"{folder} holds {present[0]} but no {RECORD}, so it is not known to be a result "
                "of sparsedepth and is not replaced: choose another output"
            )
        return
    if not overwrite:
        raise InputError(f"{folder} already holds a result: give --overwrite to replace it")
    read_json(folder / RECORD)
    for part in FOLDERS:
        for name, file in (folder / part).walk():
            if not is_ours(name):
                raise InputError(f"{file} was not written by sparsedepth: move it, then overwrite")


def _holds_data(place: Files) -> bool:
    return any(place.walk()) if place.is_folder() else place.exists()


def _move(names: tuple[str, ...], source: Files, target: Files) -> None:
    for name in names:
        if (source / name).exists():
            (source / name).move(target / name)


def _swap(folder: Files, staged: Files) -> None:
    previous = folder / PREVIOUS
    previous.make()
    _move((RECORD, *PARTS), folder, previous)
    (previous / WHOLE).write(b"")
    _move((*PARTS, RECORD), staged, folder)
    _tidy(folder)


def _tidy(folder: Files) -> None:
    # The record goes first, so that a half-deleted result never passes for a whole one.
    (folder / PREVIOUS / RECORD).delete()
    (folder / PREVIOUS).delete()
    (folder / STAGING).delete()


def _recover(folder: Files) -> None:
    """Undo what a dead job left. Dying in here is no worse."""
    previous = folder / PREVIOUS
    left = (folder / PREVIOUS).names()
    strangers = [name for name in (folder / STAGING).names() if not _JOB.fullmatch(name)]
    strangers += [name for name in left if name not in (RECORD, WHOLE, *PARTS)]
    if any(not name.endswith(".crc") for name in strangers):
        raise InputError(
            f"{folder} holds {STAGING} or {PREVIOUS} with files that sparsedepth did not write"
        )
    if not (folder / RECORD).exists():
        if WHOLE in left:
            for part in PARTS:
                (folder / part).delete()
            (previous / WHOLE).delete()
        _move((*PARTS, RECORD), previous, folder)
    _tidy(folder)
