"""What users type to name something: a path on this machine, or a name on the Hugging Face Hub."""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*", re.ASCII)


def could_be_hub_name(name: str) -> bool:
    """Whether the name has the form "owner/repository", or "repository" alone."""
    return _HUB_NAME.fullmatch(name) is not None


def repository_and_subfolder(name: str) -> tuple[str, str]:
    """Split the Hub name of something that may lie inside a repository.

    >>> repository_and_subfolder("me/family/english/32k")
    ('me/family', 'english/32k')
    """
    parts = name.split("/")
    return "/".join(parts[:2]), "/".join(parts[2:])


def similar_path(path: PathLike) -> str | None:
    """A path that exists, and is spelled nearly the same in each part."""
    parts = Path(path).parts
    found = Path()
    for part in parts:
        if not os.path.exists(found / part):
            try:
                part = get_close_matches(part, os.listdir(found), n=1, cutoff=0.75)[0]
            except (OSError, ValueError, IndexError):
                return None
        found /= part
    return str(found) if parts and os.path.exists(found) else None
