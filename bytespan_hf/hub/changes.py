"""What a revision holds, what a commit should make of it, and the difference between the two."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from huggingface_hub import CommitOperationAdd, CommitOperationDelete

from .request import Commit

# The Hub advises no more files than this in a commit, and takes no more entries than this in a folder.
COMMIT_FILES = 100
FOLDER_ENTRIES = 10_000


@dataclass(frozen=True)
class Snapshot:
    """A revision as it stands before a commit. `read` gives None for a file that is not there."""

    # Each path's hash: SHA-256 for a large file, and git's own for any other.
    files: dict[str, str]
    read: Callable[[str], bytes | None]
    sha: str | None = None

    def holds(self, addition: CommitOperationAdd) -> bool:
        there = self.files.get(addition.path_in_repo)
        if there is None or len(there) == 64:
            return there is not None and there == addition.upload_info.sha256.hex()
        with addition.as_file() as file:
            blob = b"blob %d\0%b" % (addition.upload_info.size, file.read())
        return there == hashlib.sha1(blob, usedforsecurity=False).hexdigest()

    def has(self, path: str) -> bool:
        return any(file.startswith(path) for file in self.files) if path.endswith("/") else path in self.files


@dataclass
class Changes:
    """A path to delete that ends in "/" is a folder."""

    add: dict[str, bytes | Path | CommitOperationAdd] = field(default_factory=dict)
    delete: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.add) + len(self.delete)

    def operations(self, snapshot: Snapshot) -> list[CommitOperationAdd | CommitOperationDelete]:
        """Only those that would change something."""
        additions = (_addition(path, content) for path, content in self.add.items())
        return [
            *(addition for addition in additions if not snapshot.holds(addition)),
            *(CommitOperationDelete(path) for path in self.delete if snapshot.has(path)),
        ]

    def summary(self, revision: str, url: str | None = None, changed: bool = True) -> Commit:
        return Commit(revision, {path: _size(content) for path, content in self.add.items()}, self.delete, url, changed)


Plan = Callable[[Snapshot], Changes]


def _addition(path: str, content: bytes | Path | CommitOperationAdd) -> CommitOperationAdd:
    if not isinstance(content, CommitOperationAdd):
        return CommitOperationAdd(path, content)
    # It was uploaded before its place was known, and the client commits each object only once.
    placed = copy.copy(content)
    placed.path_in_repo = path
    return placed


def _size(content: bytes | Path | CommitOperationAdd) -> int:
    if isinstance(content, CommitOperationAdd):
        return content.upload_info.size
    return len(content) if isinstance(content, bytes) else content.stat().st_size
