"""A task's arrays: in memory up to a budget, and beyond it in a file on the local disk."""

from __future__ import annotations

import math
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..stats import Array


@dataclass(frozen=True)
class OnDisk:
    """An array whose rows are read and written by slices. A memory map would leave the pages that
    it touched in the process's resident memory, which is what a cluster limits."""

    file: IO[bytes]
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, rows: slice) -> Array:
        first, stop, _ = rows.indices(self.shape[0])
        return self._read(first, np.empty((stop - first, *self.shape[1:]), self.dtype))

    def __setitem__(self, rows: slice, values: Array) -> None:
        self._seek(rows.start or 0)
        self.file.write(np.ascontiguousarray(values, self.dtype).data)

    def take(self, rows: Array, axis: int) -> Array:
        assert axis == 0
        taken = np.empty((len(rows), *self.shape[1:]), self.dtype)
        for place, row in enumerate(rows):
            self._read(row, taken[place : place + 1])
        return taken

    def _read(self, row: int, room: Array) -> Array:
        self._seek(row)
        if self.file.readinto(room.data) != room.nbytes:  # type: ignore[attr-defined]
            raise OSError("a task's temporary file was cut short")
        return room

    def _seek(self, row: int) -> None:
        self.file.seek(self.start + row * math.prod(self.shape[1:]) * self.dtype.itemsize)


Spooled = Array | OnDisk


class Spool:
    def __init__(self, memory: float) -> None:
        self.memory = memory  # bytes that are left
        self._end = 0
        self._file: IO[bytes] | None = None

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Spooled:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= self.memory:
            self.memory -= size
            return np.empty(shape, dtype)
        self._file, self._end = self._file or _temporary_file(), self._end + size
        return OnDisk(self._file, self._end - size, shape, np.dtype(dtype))

    def kept(self, array: Array, instead_of: Spooled | None = None) -> Spooled:
        if isinstance(instead_of, np.ndarray):
            self.memory += instead_of.nbytes
        fits = isinstance(instead_of, OnDisk) and instead_of.shape == array.shape
        room = instead_of if fits else self.empty(array.shape, array.dtype)
        if not isinstance(room, OnDisk):
            return array
        room[:] = array
        return room

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def _temporary_file() -> IO[bytes]:
    """A file where Spark puts its own shuffles, unless a sandbox forbids it. The file has no name,
    so it goes with the process however that ends."""
    folder = np.random.default_rng().choice(os.environ.get("SPARK_LOCAL_DIRS", "").split(","))
    with suppress(OSError):
        return tempfile.TemporaryFile(dir=str(folder) or None)
    return tempfile.TemporaryFile()
