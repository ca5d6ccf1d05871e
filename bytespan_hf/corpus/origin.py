"""The Hub dataset that a `Dataset` was loaded from, which it does not record."""

import re
from pathlib import Path
from typing import Any

from .provenance import read_provenance


def stored_origin(record: dict[str, Any]) -> dict[str, Any]:
    origin = {key: value for key, value in record.items() if key not in ("format_version", "signals", "reading")}
    return ({"reading_for_scoring": record["reading"]} if "reading" in record else {}) | origin


def origin_of(dataset: Any) -> dict[str, Any]:
    if stored := stored_origin(read_provenance(dataset)):
        return stored
    addresses = getattr(getattr(dataset, "info", None), "download_checksums", None) or ()
    names = {match and match[1] for match in (re.match(r"hf://datasets/([^@]+)@", address) for address in addresses)}
    # `datasets` 5 no longer notes the files' addresses.
    folders = {Path(file["filename"]).parent for file in getattr(dataset, "cache_files", ())}
    names = names or set(map(_cached_name, folders))
    if len(names) != 1 or None in names:
        return {}
    origin = {"dataset": names.pop(), "config": dataset.config_name, "split": dataset.split and str(dataset.split)}
    return {key: value for key, value in origin.items() if value}


def _cached_name(folder: Path) -> str | None:
    """The cache has OWNER___NAME/CONFIG/VERSION/HASH, with "TinyStories" as "tiny_stories".

    The cache of downloads has the true spelling. A name that is not there is not guessed.
    """
    from huggingface_hub import constants

    def squeezed(name: str) -> str:
        return name.lower().replace("_", "")

    owner, _, name = folder.parent.parent.parent.name.partition("___")
    if not name or not re.fullmatch(r"[\w.-]+", owner):
        return None
    downloaded = [path.name.split("--", 2)[2] for path in Path(constants.HF_HUB_CACHE).glob(f"datasets--{owner}--*")]
    matches = [each for each in downloaded if squeezed(each) == squeezed(name)]
    return f"{owner}/{matches[0]}" if len(matches) == 1 else None
