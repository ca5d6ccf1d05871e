"""Telling stored counts from the files of a corpus."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError
from ..core.storage import looks_like_ours
from ..corpus.files.entries import Entry
from ..corpus.files.folders import Finder
from ..corpus.files.source import as_paths


def counts_files(names: Iterable[str | os.PathLike[str]], exclude: Any = None) -> list[Path]:
    """The files that the names stand for, if they are counts."""
    found: dict[Path, Path] = {}
    for name in names:
        path = Path(name).expanduser()
        if path.is_dir():
            matches = _counts_in(path, Finder(as_paths(exclude, "Files to exclude"))) or [path]
        else:
            matches = [path] if path.exists() else [Path(match) for match in glob.glob(str(path))] or [path]
        found |= {match.resolve(): match for match in sorted(matches)}
    others = [path for path in found.values() if path.suffix.lower() != ".counts" and not looks_like_ours(path)]
    if len(others) == len(found):
        return []
    if others:
        raise ByteSpanError(f"{others[0]} is not a counts file, as the others are. Run `bytespan count` on it first.")
    return list(found.values())


def _counts_in(folder: Path, finder: Finder) -> list[Path]:
    if not any(folder.glob("*.counts")):
        return []
    entries = list(finder.sift(Entry.at(str(folder)).children(), str(folder)))
    counts = [entry for entry in entries if entry.path.endswith(".counts")]
    # Logs may lie beside counts, but a corpus must not be passed over for them.
    if counts and sum(entry.size or 0 for entry in entries) > 2 * sum(entry.size or 0 for entry in counts) + (1 << 20):
        raise ByteSpanError(
            f"{folder} holds counts, and more in other files. Give '{folder / '*.counts'}' to add the counts, "
            "or --exclude '*.counts' to read the rest as text."
        )
    return [Path(entry.path) for entry in counts]
