"""The files of one split: in a dataset's repository, in a folder from `save_to_disk`, or among scored shards."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ..core.errors import ByteSpanError
from .fields import list_names

if TYPE_CHECKING:
    from .files.streams import Entry
from .provenance import SHARD_KEY, SHARD_NAME

USUAL_SPLIT = re.compile(r"train(ing)?|val(id(ation)?)?|dev|test(ing)?|eval(uation)?", re.IGNORECASE)


def choose(option: str, given: str | None, names: Collection[str], default: str, subject: str) -> str:
    name = given if given is not None else next(iter(names)) if len(names) == 1 else default
    if name not in names:
        raise ByteSpanError(f"{subject} has no {name!r}. Give {option} one of: {list_names(list(names))}.")
    return name


def saved_files(folder: Entry, split: str | None) -> set[str]:
    """The identities of the files that `load_from_disk` reads for the split."""
    import datasets

    try:
        saved = datasets.load_from_disk(os.path.abspath(folder.path), keep_in_memory=False)
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
        raise ByteSpanError(f"{folder.name} is damaged ({str(error)[:200]!a}). Save the dataset again.") from error
    if isinstance(saved, datasets.DatasetDict):
        saved = saved[choose("--split", split, saved, "train", folder.name)]
    return {os.path.realpath(file["filename"]) for file in saved.cache_files}


def repository_files(
    folder: Entry, files: Sequence[Entry], configs: Any, config_name: str | None, split: str | None
) -> set[str]:
    """The identities of those of the files that are in the split, by the rules of `load_dataset`."""
    from datasets.data_files import get_data_patterns, resolve_pattern, sanitize_patterns

    def matching(patterns: Sequence[str]) -> set[str]:
        found: list[str] = []
        for pattern in patterns:
            with suppress(FileNotFoundError):
                found += resolve_pattern(pattern, base)
        return known & set(map(os.path.realpath if folder.is_local else _remote_identity, found))

    known = {file.identity for file in files}
    base = glob.escape(folder.identity)
    try:
        named = {str(config["config_name"]): config for config in configs or ()}
        default = next((name for name, config in named.items() if config.get("default")), "default")
        config = named[choose("--config-name", config_name, named, default, folder.name)] if named else {}
        base = "/".join(filter(None, [base, config.get("data_dir") if named else config_name]))
        declared = "data_files" in config
        patterns = sanitize_patterns(config["data_files"]) if declared else get_data_patterns(base)
    except ByteSpanError:
        raise
    except FileNotFoundError:
        return set()
    except (LookupError, TypeError, AttributeError, ValueError):
        raise ByteSpanError(f"{folder.name}: its card's `configs` cannot be read. Name the data files.") from None
    splits = {str(name): matching(each) for name, each in patterns.items()}
    if not declared:
        splits = {name: found for name, found in splits.items() if found}
        if split is not None and split not in splits:
            word = glob.escape(split)
            own = matching(list(map("".join, product(("", "**/"), ("", "*[-._ ]"), [word], ("[-._ 0-9]*", "/**")))))
            splits |= {split: own} if own else {}
        # Or "corpus.jsonl" beside "test.jsonl" would leave the test split as the only one.
        if "train" not in splits and (rest := matching(["**"]).difference(*splits.values())):
            splits["train"] = rest
    chosen = choose("--split", split, splits, "train", folder.name) if splits else None
    if declared and chosen and not splits[chosen]:
        raise ByteSpanError(
            f"{folder.name} has no file that matches {list_names(patterns[chosen])}, as its README.md says it should. "
            "Download those, or name the data files instead."
        )
    return splits[chosen] if chosen else set()


def _remote_identity(address: str) -> str:
    from fsspec.core import url_to_fs

    system, path = url_to_fs(address)
    return str(system.unstrip_protocol(path))


def scored_splits(files: Sequence[Entry], wanted: str | None) -> dict[str, str]:
    """The split of each shard that `score` wrote, by its path. Empty if nothing among them is a split."""
    folders: dict[str, list[Entry]] = {}
    for file in files:
        if SHARD_NAME.fullmatch(file.base_name):
            folders.setdefault(os.path.dirname(file.identity), []).append(file)
    folders = {folder: shards for folder, shards in folders.items() if _is_scored(shards[0])}

    def any_split(names: Collection[str]) -> bool:
        return any(name == wanted or USUAL_SPLIT.fullmatch(name) for name in names)

    # The first release called every shard "train", and told splits apart only by their folders.
    parents = {os.path.dirname(folder) for folder in folders if any_split([os.path.basename(folder)])}
    splits = {}
    for folder, shards in folders.items():
        for shard in shards:
            name, (parent, own) = shard.base_name.rpartition("-")[0], os.path.split(folder)
            splits[shard.path] = own if name == "train" and parent in parents else name
    # Parts such as "en" and "fr" make one corpus, unless one of them is asked for.
    return splits if wanted is not None or any_split(set(splits.values())) else {}


def _is_scored(shard: Entry) -> bool:
    import pyarrow.parquet as pq

    with suppress(OSError, pa.ArrowException), shard.open() as file:
        return SHARD_KEY in (pq.read_metadata(file).metadata or {})
    # A damaged shard is still in its split, and is reported if that is read.
    return True
