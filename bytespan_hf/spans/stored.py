"""Telling stored counts from the files of a corpus."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from ..core.errors import ByteSpanError
from ..core.storage import looks_like_ours


def counts_files(names: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files that the names stand for, if they are counts."""
    found: dict[Path, Path] = {}
    for name in names:
        path = Path(name).expanduser()
        if path.is_dir():
            matches = list(path.glob("*.counts")) or [path]
        else:
            matches = [path] if path.exists() else [Path(match) for match in glob.glob(str(path))] or [path]
        found |= {match.resolve(): match for match in sorted(matches)}
    others = [path for path in found.values() if path.suffix.lower() != ".counts" and not looks_like_ours(path)]
    if len(others) == len(found):
        return []
    if others:
        raise ByteSpanError(f"{others[0]} is not a counts file, as the others are. Run `bytespan count` on it first.")
    return list(found.values())
