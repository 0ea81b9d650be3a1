"""The few file operations that results need, on any file system."""

from __future__ import annotations

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

from pyarrow import ArrowException, fs

from ..errors import InputError

_MOVERS = 16  # files moved at a time, where each is a copy


class Files(ABC):
    """One place on a file system. `str` gives the path or URI under which an engine finds it."""

    @abstractmethod
    def __truediv__(self, name: str) -> Files: ...

    @abstractmethod
    def __str__(self) -> str: ...

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def names(self) -> list[str]:
        """What a folder holds, sorted; nothing if there is no such folder."""

    @abstractmethod
    def read(self) -> bytes: ...

    @abstractmethod
    def write(self, content: bytes) -> None: ...

    @abstractmethod
    def make(self) -> None:
        """Make a folder and its parents."""

    @abstractmethod
    def make_private(self) -> None:
        """Make a folder that only its owner may enter, where the file system has such rights."""

    @abstractmethod
    def delete(self) -> None:
        """Remove a file or a whole folder, if it is there."""

    @abstractmethod
    def rename(self, target: Files) -> bool:
        """Move in one step, where `target` is absent. False if the file system cannot."""

    @property
    @abstractmethod
    def renames_by_copying(self) -> bool:
        """Is a rename a copy, as on an object store? There, a file also appears only once it is
        whole."""

    def move(self, target: Files) -> None:
        """Move a file or folder. An interrupted move can be repeated, or reversed, without loss."""
        if not self.is_folder():
            self._move_file(target)
        elif target.exists() or not self.rename(target):
            self._move_files(target)
            self.delete()

    def _move_files(self, target: Files) -> None:
        for source, place in list(self._paired(target)):
            source._move_file(place)

    def _move_file(self, target: Files) -> None:
        target.delete()
        if not self.rename(target):
            raise OSError(f"cannot move {self} to {target}")

    def _paired(self, target: Files) -> Iterator[tuple[Files, Files]]:
        """Each file below this folder with its place below the target, whose folders it makes."""
        target.make()
        for name in self.names():
            pair = self / name, target / name
            yield from pair[0]._paired(pair[1]) if pair[0].is_folder() else [pair]

    def walk(self) -> Iterator[tuple[str, Files]]:
        """The name and place of each file below a folder."""
        for name in self.names():
            child = self / name
            yield from child.walk() if child.is_folder() else [(name, child)]

    def holds(self, other: Files) -> bool:
        """Is `other` this place, or below it?"""
        return f"{other._identity}/".startswith(f"{self._identity.rstrip('/')}/")

    @property
    def _identity(self) -> str:
        return str(self)


class ArrowFiles(Files):
    """Through pyarrow: local disks, mounted volumes, and the object stores that it knows."""

    def __init__(self, system: fs.FileSystem, path: str, location: str) -> None:
        self.system, self.path, self._location = system, path, location

    @staticmethod
    def at(location: str) -> ArrowFiles:
        """A local place keeps `file:` where it had it, as Spark's default may be elsewhere."""
        location = re.sub(r"^dbfs:/+(?=Volumes/)", "/", location)
        scheme = ""
        if location.startswith("file:"):
            location = unquote(re.sub(r"^file:(//(localhost)?(?=/))?", "", location))
            scheme = "file:"
        elif re.match(r"[A-Za-z][\w+.-]+:/", location):
            try:
                # Spark knows S3 only as s3a, and pyarrow only as s3.
                system, path = fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", location))
                system.get_file_info(path)  # credentials and the network fail here, and not later
                return ArrowFiles(system, path, location.rstrip("/"))
            except (ArrowException, OSError) as error:
                raise InputError(f"cannot reach {location} from Python: {error}") from None
        path = os.path.realpath(os.path.expanduser(location))
        return ArrowFiles(
            fs.LocalFileSystem(), path, scheme + path.replace("%", "%25") if scheme else path
        )

    @property
    def renames_by_copying(self) -> bool:
        return not self.is_local or self.path.startswith(("/Volumes/", "/dbfs/"))

    @property
    def _identity(self) -> str:
        return self.path if self.is_local else self._location.partition("?")[0]

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, fs.LocalFileSystem)

    def __truediv__(self, name: str) -> ArrowFiles:
        base, mark, options = (
            (self._location, "", "") if self.is_local else self._location.partition("?")
        )
        path = f"{self.path.rstrip('/')}/{name}"
        return ArrowFiles(self.system, path, f"{base.rstrip('/')}/{name}{mark}{options}")

    def __str__(self) -> str:
        return self._location

    def exists(self) -> bool:
        return self.system.get_file_info(self.path).type != fs.FileType.NotFound

    def is_folder(self) -> bool:
        return self.system.get_file_info(self.path).type == fs.FileType.Directory

    def names(self) -> list[str]:
        if not self.is_folder():
            return []
        return sorted(
            info.base_name for info in self.system.get_file_info(fs.FileSelector(self.path))
        )

    def read(self) -> bytes:
        with self.system.open_input_stream(self.path, compression=None) as stream:
            return stream.read()

    def write(self, content: bytes) -> None:
        with self.system.open_output_stream(self.path, compression=None) as stream:
            stream.write(content)

    def make(self) -> None:
        self.system.create_dir(self.path)

    def make_private(self) -> None:
        if not self.renames_by_copying:  # an object store's rights are the bucket's
            os.makedirs(self.path, mode=0o700)

    def delete(self) -> None:
        if self.is_folder():
            self.system.delete_dir(self.path)
        elif self.exists():
            self.system.delete_file(self.path)

    def _move_files(self, target: Files) -> None:
        with ThreadPoolExecutor(_MOVERS) as pool:
            list(pool.map(lambda pair: pair[0]._move_file(pair[1]), list(self._paired(target))))

    def rename(self, target: Files) -> bool:
        assert isinstance(target, ArrowFiles)
        if self.renames_by_copying and self.is_folder():
            return False
        self.system.move(self.path, target.path)
        return True
