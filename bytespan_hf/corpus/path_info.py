"""A file or folder, on this machine or at an address."""

import os
import posixpath
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from stat import S_ISDIR, S_ISREG
from typing import IO, Any

from ..core.errors import ByteSpanError
from ..core.inputs import protect
from ..core.output import printable
from ..core.paths import PathLike

STDIN = "-"


# The user, the password and the query of an address may be secrets.
_SECRETS = re.compile(r"(?<=://)[^/@]*@|\?[^/]*=.*")


def display_name(path: PathLike) -> str:
    name = os.fspath(path)
    return "standard input" if name == STDIN else printable(_SECRETS.sub("", name) if "://" in name else name)


@dataclass
class PathInfo:
    """A file or folder on this machine. `size` is None for a pipe or a broken link, and for a folder."""

    path: str
    size: int | None = None
    is_folder: bool = False

    @classmethod
    def at(cls, path: str) -> "PathInfo":
        with suppress(OSError, ValueError):
            if path != STDIN:
                status = os.stat(path)
                return cls(path, status.st_size if S_ISREG(status.st_mode) else None, S_ISDIR(status.st_mode))
        return cls(path)

    @cached_property
    def name(self) -> str:
        return display_name(self.path)

    @cached_property
    def base_name(self) -> str:
        return os.path.basename(self.name.rstrip("/"))

    @property
    def is_local(self) -> bool:
        return type(self) is PathInfo

    @property
    def is_piped(self) -> bool:
        return self.is_local and self.size is None

    @property
    def identity(self) -> str:
        """The same for every path to one file."""
        return os.path.realpath(self.path) if self.is_local else self.path.rstrip("/")

    def __getstate__(self) -> dict[str, Any]:
        # Another process has another working directory.
        return vars(self) | ({"path": os.path.abspath(self.path)} if self.is_local else {})

    def protect(self) -> None:
        """No output may replace this file."""
        if self.is_local:
            protect(0 if self.path == STDIN else self.path, is_data=True)

    def children(self) -> list["PathInfo"]:
        with self.reporting():
            return [
                PathInfo.at(os.path.join(self.path, name).removeprefix("./")) for name in sorted(os.listdir(self.path))
            ]

    def open(self) -> AbstractContextManager[IO[bytes]]:
        if self.path == STDIN and sys.stdin is None:
            raise ByteSpanError("Standard input is closed. Pipe text in, or name a file.")
        with self.reporting():
            return nullcontext(sys.stdin.buffer) if self.path == STDIN else open(self.path, "rb")

    def read_start(self, size: int) -> bytes:
        with self.open() as file, self.reporting():
            return file.read(size)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except ByteSpanError:
            raise
        # Each remote file system raises the errors of its own client.
        except Exception as error:
            cause = "there is no such file or folder" if isinstance(error, FileNotFoundError) else str(error)[:300]
            cause = (self.is_local and getattr(error, "strerror", None)) or cause
            raise ByteSpanError(f"Cannot read {self.name}: {_SECRETS.sub('', cause).rstrip('.')}.") from error


@dataclass
class RemotePathInfo(PathInfo):
    system: Any = None
    # The path as `system` spells it.
    inner: str = ""

    def _found(self, details: dict[str, Any]) -> "RemotePathInfo":
        # A web server lists no sizes, and calls a folder's index a file.
        name, is_folder = details["name"], details["type"] == "directory" or details["name"].endswith("/")
        with self.reporting():
            size = self.system.size(name) if details.get("size") is None and not is_folder else details.get("size")
        return RemotePathInfo(self.system.unstrip_protocol(name), size or 0, is_folder, self.system, name)

    def children(self) -> list[PathInfo]:
        with self.reporting():
            found = sorted(self.system.ls(self.inner, detail=True), key=lambda details: details["name"])
        # An object store may list a folder as a child of itself, and a web page links to anything.
        inside = posixpath.join(self.inner, "")
        below = [details for details in found if details["name"].startswith(inside) and details["name"] != inside]
        return [self._found(details) for details in below if not details["name"].startswith(inside + "?")]

    def open(self) -> AbstractContextManager[IO[bytes]]:
        with self.reporting():
            return self.system.open(self.inner, "rb")  # type: ignore[no-any-return]


def at_address(address: str) -> str | tuple[list[PathInfo], bool]:
    """The local path of a file:// address. For any other, what it names or matches, and whether it is a pattern."""
    from fsspec.core import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    place = RemotePathInfo(address)
    with place.reporting():
        place.system, path = url_to_fs(address)
        if isinstance(place.system, LocalFileSystem):
            return str(path)
        if not re.search(r"[*?[]", path) or place.system.exists(path):
            return [place._found(place.system.info(path))], False
        return [place._found(details) for _, details in sorted(place.system.glob(path, detail=True).items())], True
