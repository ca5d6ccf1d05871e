"""What the user typed becomes a list of files, in an order that is the same on every machine."""

import difflib
import glob
import os
import re
from collections.abc import Iterator, Sequence

from ...core.errors import ByteSpanError, warn
from ..account import describe_account
from ..provenance import UNFINISHED
from .archives import ARCHIVE_NAME
from .data_file import DataFile, Options
from .entries import STDIN, Entry, at_address, display_name
from .folders import Finder, unfinished
from .formats import SUFFIXES
from .streams import COMPRESSED_SUFFIXES
from .triage import open_found

_HUB_NAME = re.compile(r"[A-Za-z0-9][\w.-]*(/\w[\w.-]*)?", re.ASCII)


def is_hub_name(path: str, *, hinted: bool) -> bool:
    """Whether to look on the Hub. `hinted` says that a configuration or a split was given.

    >>> is_hub_name("HuggingFaceFW/fineweb-edu", hinted=False), is_hub_name("data/trian.txt", hinted=False)
    (True, False)
    """
    if os.path.lexists(path) or not _HUB_NAME.fullmatch(path) or ARCHIVE_NAME.fullmatch(path):
        return False
    if path.lower().endswith((*SUFFIXES, *COMPRESSED_SUFFIXES, ".md")) or _meant(path):
        return False
    return hinted or ("/" in path and not os.path.lexists(os.path.dirname(path)))


def open_files(paths: Sequence[str], options: Options, finder: Finder, config_name: str | None) -> Iterator[DataFile]:
    any_folder = False
    for path in paths:
        entries, is_pattern = _matches(path)
        any_folder = any_folder or any(entry.is_folder for entry in entries)
        found: list[Entry] = []
        for entry in finder.sift(entries, _fixed_start(path)) if is_pattern else entries:
            if entry.is_folder:
                found += finder.list_folder(entry, config_name)
            elif not entry.is_piped and os.path.exists(os.path.join(os.path.dirname(entry.path), UNFINISHED)):
                raise unfinished(os.path.dirname(entry.path))
            elif is_pattern:
                found.append(entry)
            elif not entry.is_piped and (members := finder.list_archive(entry)) is not None:
                found += members
            else:
                if finder.is_excluded(entry, os.path.dirname(entry.path)):
                    warn(f"{entry.name} is read in spite of --exclude, because it was named.")
                yield DataFile(entry, options).with_columns()
                break
        else:
            if not (files := open_found(found, options, finder, in_folder=not is_pattern)):
                lines = describe_account({"reading": finder.account})
                raise ByteSpanError("\n".join([f"{display_name(path)} holds no data or text to read.", *lines]))
            yield from files
    if not any_folder and (config_name is not None or finder.split is not None):
        option = "--split" if config_name is None else "--config-name"
        raise ByteSpanError(f"{option} applies to a Hub dataset or a folder, not to files or archives. Leave it out.")


def _fixed_start(pattern: str) -> str:
    return os.path.dirname(re.split(r"[*?[]", os.path.expanduser(pattern))[0])


def _matches(typed: str) -> tuple[list[Entry], bool]:
    """The entries, and whether they come from a pattern."""
    # A name that exists is never a pattern: "notes [draft].txt" means itself.
    if typed == STDIN or os.path.exists(typed):
        return [Entry.at(typed)], False
    place = at_address(typed) if "://" in typed else os.path.expanduser(typed)
    if not isinstance(place, str):
        entries, is_pattern = place
    elif os.path.exists(place):
        entries, is_pattern = [Entry.at(place)], False
    elif glob.has_magic(place):
        matches = sorted(set(glob.glob(place, recursive=True)), key=lambda match: match.split(os.sep))
        entries, is_pattern = [Entry.at(match) for match in matches], True
    else:
        meant = _meant(place)
        advice = f"Did you mean {meant!r}?" if meant else "Check the path. A Hub dataset is given alone, as owner/name."
        raise ByteSpanError(f"There is no file or folder {display_name(typed)!r}. {advice}")
    # "**" lists folders as well as the files in them.
    if is_pattern and "**" in typed:
        entries = [entry for entry in entries if not entry.is_folder] or entries
    if not entries:
        raise ByteSpanError(
            f"No file matches {display_name(typed)!r}. Check the pattern; ** matches any depth of folders."
        )
    return entries, is_pattern


def _meant(path: str) -> str | None:
    """A path that exists and is spelled nearly the same."""
    folder, name = os.path.split(path.rstrip("/"))
    if folder and not os.path.isdir(folder) and not (folder := _meant(folder) or ""):
        return None
    try:
        close = difflib.get_close_matches(name, os.listdir(folder or "."), 1, 0.75)
    except (OSError, ValueError):
        return None
    meant = os.path.join(folder, close[0]) if close else None
    return meant if meant and os.path.exists(meant) else None
