"""What the user typed becomes a list of files, in an order that is the same on every machine."""

import difflib
import glob
import os
import re
from collections.abc import Sequence

from ...core.errors import ByteSpanError
from .folders import check_finished, is_litter, list_folder
from .formats import SUFFIXES
from .streams import COMPRESSED_SUFFIXES, STDIN, display_name

_HUB_NAME = re.compile(r"[A-Za-z0-9][\w.-]*(/\w[\w.-]*)?", re.ASCII)


def is_hub_name(path: str, *, hinted: bool) -> bool:
    """Whether to look on the Hub. `hinted` says that a configuration or a split was given.

    >>> is_hub_name("HuggingFaceFW/fineweb-edu", hinted=False), is_hub_name("data/trian.txt", hinted=False)
    (True, False)
    """
    if os.path.lexists(path) or not _HUB_NAME.fullmatch(path):
        return False
    if path.lower().endswith((*SUFFIXES, *COMPRESSED_SUFFIXES, ".md")):
        return False
    return hinted or ("/" in path and not os.path.lexists(os.path.dirname(path)))


def find_files(paths: Sequence[str], config_name: str | None, split: str | None) -> list[str]:
    files: list[str] = []
    any_folder = False
    for path in paths:
        matches = _matches(path)
        for match in matches:
            if match != STDIN and os.path.isdir(match):
                any_folder = True
                files += list_folder(match, config_name, split)
            else:
                if match != STDIN:
                    check_finished(os.path.dirname(match))
                files.append(match)
    if not any_folder and (config_name is not None or split is not None):
        option = "--split" if config_name is None else "--config-name"
        raise ByteSpanError(f"{option} applies to a Hub dataset or a folder, not to single files. Leave it out.")
    return files


def _matches(typed: str) -> list[str]:
    # A name that exists is never a pattern: "notes [draft].txt" means itself.
    if typed == STDIN or os.path.exists(typed):
        return [typed]
    path = os.path.expanduser(typed)
    if os.path.exists(path):
        return [path]
    shown = display_name(typed)
    if "://" in path:
        raise ByteSpanError(f"{shown} is an address. Download it first, or give a Hub dataset's name, as owner/name.")
    if not glob.has_magic(path):
        raise ByteSpanError(f"There is no file or folder {shown!r}. {_suggestion(path)}")
    matches = [match for match in glob.glob(path, recursive=True) if not is_litter(os.path.basename(match))]
    # "**" lists folders as well as the files in them.
    if "**" in path:
        matches = [match for match in matches if not os.path.isdir(match)] or matches
    if not matches:
        raise ByteSpanError(f"No file matches {shown!r}. Check the pattern; ** matches any depth of folders.")
    return sorted(set(matches), key=lambda match: match.split(os.sep))


def _suggestion(path: str) -> str:
    folder, name = os.path.split(path)
    try:
        close = difflib.get_close_matches(name, os.listdir(folder or "."), 1, 0.75)
    except (OSError, ValueError):
        close = []
    if close and close[0] != name:
        return f"Did you mean {os.path.join(folder, close[0])!r}?"
    return "Check the path. A Hub dataset is given on its own, as owner/name."
