"""Files through the session's own Hadoop file systems, with their credentials."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ...errors import InputError
from ...io.files import ArrowFiles, Files
from .failures import FAILURES, first_line
from .session import is_classic

_OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "wasb", "wasbs", "oss", "cos", "cosn", "obs", "dbfs"}


def files_at(spark: Any, location: str) -> Files:
    """Spark Connect lends no file system to its client, which must then reach the place itself."""
    if location.startswith("~"):
        location = Path(location).expanduser().as_uri()
    if not is_classic(spark) or location.startswith("file:"):
        return ArrowFiles.at(location)
    try:
        path = spark._jvm.org.apache.hadoop.fs.Path(location)
        system = path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
        scheme = system.getUri().getScheme()
    except Exception as error:
        if "://" not in location:  # Hadoop cannot parse every local name; a JVM may be off limits
            return ArrowFiles.at(location)
        raise InputError(f"Spark cannot reach {location}: {first_line(error)}") from None
    if scheme == "file":  # Hadoop would add checksum files, which other programs leave stale
        return ArrowFiles.at(location)
    return HadoopFiles(spark._jvm, system, system.makeQualified(path))


def for_hadoop(location: str) -> str:
    """Hadoop takes the path of a URI as it stands, with no escapes."""
    return unquote(location) if location.startswith("file:") else location


class HadoopFiles(Files):
    def __init__(self, jvm: Any, system: Any, path: Any) -> None:
        self._jvm, self._system, self._path = jvm, system, path

    def _call(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return operation(self._path, *arguments)
        except FAILURES as error:
            raise OSError(first_line(error)) from None

    def __truediv__(self, name: str) -> HadoopFiles:
        return HadoopFiles(self._jvm, self._system, self._path.suffix(f"/{name}"))

    def __str__(self) -> str:
        return self._path.toString()

    @property
    def renames_by_copying(self) -> bool:
        return str(self).partition(":")[0] in _OBJECT_STORES

    def exists(self) -> bool:
        return self._call(self._system.exists)

    def is_folder(self) -> bool:
        return self._call(self._system.isDirectory)

    def names(self) -> list[str]:
        if not self.is_folder():
            return []
        # Some S3 servers go on listing a folder for a while after its last file is gone.
        return sorted(
            status.getPath().getName()
            for status in self._call(self._system.listStatus)
            if status.isFile() or self._system.exists(status.getPath())
        )

    def read(self) -> bytes:
        stream = self._call(self._system.open)
        try:
            return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
        finally:
            stream.close()

    def write(self, content: bytes) -> None:
        stream = self._call(self._system.create, True)
        try:
            stream.write(content)
        finally:
            stream.close()

    def make(self) -> None:
        self._call(self._system.mkdirs)

    def make_private(self) -> None:
        self.make()
        if not self.renames_by_copying:
            rights = self._jvm.org.apache.hadoop.fs.permission.FsPermission("700")
            self._call(self._system.setPermission, rights)

    def delete(self) -> None:
        if self.exists() and not self._call(self._system.delete, True):
            raise OSError(f"cannot delete {self}")

    def rename(self, target: Files) -> bool:
        assert isinstance(target, HadoopFiles)
        return self._call(self._system.rename, target._path)
