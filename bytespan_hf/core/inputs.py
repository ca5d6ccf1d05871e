"""What a job reads and what it writes, so that it never writes over the one or reads back the other.

Every reader calls `protect`, and every writer `check_replaceable`. Files are known by their inodes, so no spelling of a
path and no link gets round that.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from .errors import ByteSpanError
from .paths import PathLike

# The size and the time tell a file from a later one that was given its inode.
_Identity = tuple[int, int, int, int]
# What a folder holds of a tokenizer or a model.
ARTIFACT_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "chat_template.jinja", "bytespan.json"),
    *("config.json", "generation_config.json", "model.safetensors"),
)


@dataclass
class _Job:
    inputs: set[_Identity] = field(default_factory=set)
    # The names of the files that it will replace.
    replaced: dict[_Identity, str] = field(default_factory=dict)
    # The real paths of the files and folders that it writes.
    outputs: set[str] = field(default_factory=set)


_job: ContextVar[_Job | None] = ContextVar("job", default=None)
# A result may be saved by a later call than the one that read its corpus.
_data: set[_Identity] = set()


@contextmanager
def job() -> Iterator[None]:
    """A command, or a function that both reads and writes. One within another is a part of it."""
    token = _job.set(_job.get() or _Job())
    try:
        yield
    finally:
        _job.reset(token)


def protect(path: PathLike | int, *, is_data: bool = False) -> None:
    """Keep a file from being replaced: by this job or, if it holds the user's data, by this process."""
    identity, current = _identity(path), _job.get()
    if identity is None:
        return
    if is_data:
        _data.add(identity)
    if current:
        current.inputs.add(identity)
        if identity in current.replaced:
            raise _is_an_input(current.replaced[identity])


def protect_artifact(folder: PathLike) -> None:
    for name in ARTIFACT_FILES:
        protect(Path(folder, name).expanduser())


def check_replaceable(path: PathLike) -> None:
    """Refuse a file that has been read. If this job comes to read it later, that is refused."""
    identity, current = _identity(os.path.expanduser(path)), _job.get()
    if identity in _data or (current and identity in current.inputs):
        raise _is_an_input(os.fspath(path))
    if current and identity:
        current.replaced[identity] = os.fspath(path)


def real_output(path: PathLike) -> Path:
    """Where an output goes. Give it the path as the user spelled it, since `Path` turns "" into "."."""
    if not os.fspath(path):
        raise ByteSpanError("The output path is empty. Give a name, or . for the current folder.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def note_output(path: PathLike) -> None:
    real, current = real_output(path), _job.get()
    if current:
        current.outputs.add(str(real))


def outputs() -> set[str]:
    """The real paths that this job writes to."""
    current = _job.get()
    return current.outputs if current else set()


def _identity(path: PathLike | int) -> _Identity | None:
    """None unless it is a file with something to lose."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode) or not status.st_size:
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _is_an_input(name: str) -> ByteSpanError:
    return ByteSpanError(f"Cannot write {name!r}: that file is one of the inputs. Choose another output path.")


def is_output(path: str) -> bool:
    return os.path.realpath(path) in outputs()
