"""Which split is which: of a DatasetDict, a repository, a folder from `save_to_disk`, or scored shards."""

import glob
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..core.errors import ByteSpanError
from .fields import list_names
from .path_info import PathInfo
from .provenance import SHARD_KEY, SHARD_NAME, UNFINISHED

_USUAL_NAMES = {
    "train": "train|training",
    "validation": "validation|valid|dev|val",
    "test": "test|testing|eval|evaluation",
}
_ANY_USUAL_NAME = "|".join(_USUAL_NAMES.values())


def is_usual_split(name: str) -> bool:
    return re.fullmatch(_ANY_USUAL_NAME, name) is not None


def training_split(splits: Mapping[str, Any]) -> Any:
    """Never all of the splits: evaluation data must not shape a vocabulary."""
    if "train" in splits:
        return splits["train"]
    if len(splits) == 1:
        return next(iter(splits.values()))
    raise ByteSpanError(f'There is no "train" split, only {list(splits)}. Pass the one to use, as dataset["name"].')


def check_is_held_out(data: object) -> None:
    """For text to measure on, where taking the "train" split would be a mistake."""
    if isinstance(data, Mapping) and "train" in data and len(data) > 1:
        raise ByteSpanError(f'The data has the splits {list(data)}. Pass the held-out one, as dataset["name"].')


def plain_split(split: Any) -> str | None:
    """The name of the one split that rows were taken from.

    >>> plain_split("test[:10%]"), plain_split("train+test"), plain_split(None)
    ('test', None, None)
    """
    names = set(re.sub(r"\[.*?\]", "", str(split or "")).split("+"))
    return min(names) if len(names) == 1 and re.fullmatch(r"(?!all$)\w+(\.\w+)*", min(names)) else None


def choose(argument: str, given: str | None, names: Collection[str], default: str, subject: str) -> str:
    """The split or configuration that was asked for, or else the only one, or else the default."""
    name = given
    if name is None:
        name = next(iter(names)) if len(names) == 1 else default
    if name not in names:
        flag = "--" + argument.replace("_", "-")
        raise ByteSpanError(f"{subject} has no {name!r}. Give {argument} ({flag}) one of: {list_names(list(names))}.")
    return name


def saved_files(folder: PathInfo, split: str | None) -> set[str]:
    """The identities of the files that `load_from_disk` reads for the split."""
    import datasets

    try:
        saved = datasets.load_from_disk(os.path.abspath(folder.path), keep_in_memory=False)
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
        raise ByteSpanError(f"{folder.name} is damaged ({str(error)[:200]!a}). Save the dataset again.") from error
    if isinstance(saved, datasets.DatasetDict):
        saved = saved[choose("split", split, saved, "train", folder.name)]
    return {os.path.realpath(file["filename"]) for file in saved.cache_files}


def repository_files(
    folder: PathInfo, files: Sequence[PathInfo], configs: Any, config_name: str | None, split: str | None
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
        config = named[choose("config_name", config_name, named, default, folder.name)] if named else {}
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
            # A file or folder at any depth that has the split as a word of its name.
            parts = product(("", "**/"), ("", "*[-._ ]"), [glob.escape(split)], ("[-._ 0-9]*", "/**"))
            named_for_split = matching(["".join(each) for each in parts])
            if named_for_split:
                splits[split] = named_for_split
        # Or "corpus.jsonl" beside "test.jsonl" would leave the test split as the only one.
        if "train" not in splits:
            others = matching(["**"]).difference(*splits.values())
            if others:
                splits["train"] = others
    chosen = choose("split", split, splits, "train", folder.name) if splits else None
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


def scored_splits(files: Sequence[PathInfo], wanted: str | None) -> dict[str, str]:
    """The split of each shard that `score` wrote, by its path. Empty if nothing among them is a split."""
    folders: dict[str, list[PathInfo]] = {}
    for file in files:
        if SHARD_NAME.fullmatch(file.base_name):
            folders.setdefault(os.path.dirname(file.identity), []).append(file)
    folders = {folder: shards for folder, shards in folders.items() if _is_scored(shards[0])}

    def any_split(names: Collection[str]) -> bool:
        return any(name == wanted or is_usual_split(name.lower()) for name in names)

    # The first release called every shard "train", and told splits apart only by their folders.
    parents = {os.path.dirname(folder) for folder in folders if any_split([os.path.basename(folder)])}
    splits = {}
    for folder, shards in folders.items():
        for shard in shards:
            name = shard.base_name.rpartition("-")[0]
            (parent, own) = os.path.split(folder)
            splits[shard.path] = own if name == "train" and parent in parents else name
    # Parts such as "en" and "fr" make one corpus, unless one of them is asked for.
    return splits if wanted is not None or any_split(set(splits.values())) else {}


def _is_scored(shard: PathInfo) -> bool:
    with suppress(OSError, pa.ArrowException), shard.open() as file:
        return SHARD_KEY in (pq.read_metadata(file).metadata or {})
    # A damaged shard is still in its split, and is reported if that is read.
    return True


def split_of_folder(folder: Path) -> str | None:
    """The split that a folder from `save_to_disk` is, if its name or its place says so."""
    folder = folder.resolve()
    return folder.name if is_usual_split(folder.name) or _is_beside_other_splits(folder) else None


def split_of_parquet(path: Path, first_file: Path, recorded_split: str | None) -> str | None:
    """The split that Parquet files are, by their names, their folder or their origin. `path` is what the user gave."""
    folder = (path if path.is_dir() else path.parent).resolve()
    by_name = _split_in_name(first_file)
    # Version 0.1 named every scored shard "train", so that name alone proves nothing.
    if by_name and not (by_name == "train" and _split_of_shard(first_file)):
        return by_name
    # A lone file may lie in a folder such as ~/dev by chance.
    if is_usual_split(folder.name) and (path.is_dir() or by_name):
        return folder.name
    if by_name and _is_beside_other_splits(folder):
        return folder.name
    return plain_split(recorded_split)


def splits_mentioned(file: Path) -> set[str]:
    """The splits that a Parquet file's name speaks of."""
    split = _split_of_shard(file)
    if split:
        return {split}
    words = re.findall("[a-z]+", file.stem.lower())
    return {name for name, spellings in _USUAL_NAMES.items() if any(word in spellings.split("|") for word in words)}


def scored_split_folders(path: Path) -> list[Path]:
    """What scoring a DatasetDict leaves and nothing looser, so that a mistaken "." publishes nothing."""
    if not path.is_dir():
        return []
    folders = sorted(child for child in path.iterdir() if child.is_dir() and not child.name.startswith("."))
    has_usual_split = any(is_usual_split(folder.name) for folder in folders)
    return folders if has_usual_split and all(map(_holds_scored_shards, folders)) else []


def _is_beside_other_splits(folder: Path) -> bool:
    return (folder.parent / "dataset_dict.json").exists() or _holds_scored_shards(folder.parent / "train")


def _holds_scored_shards(folder: Path) -> bool:
    return (folder / UNFINISHED).exists() or any(map(_split_of_shard, folder.glob("*-000000.parquet")))


def _split_of_shard(file: Path) -> str | None:
    """The split in the name of a shard that scoring wrote."""
    match = re.fullmatch(r"(.+)-\d{6}", file.stem)
    with suppress(pa.ArrowException, OSError):
        if match and SHARD_KEY in (pq.read_metadata(file).metadata or {}):
            return match[1]
    return None


def _split_in_name(file: Path) -> str | None:
    match = re.fullmatch(rf"({_ANY_USUAL_NAME})([-_.]\d.*)?", file.stem)
    return match[1] if match else _split_of_shard(file)
