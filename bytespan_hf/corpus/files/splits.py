"""Which files of a folder are the split that is wanted. The rules are those of `datasets`."""

import json
import os
import posixpath
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pathspec import GitIgnoreSpec

from ...cards.readme import README, Card
from ...core.errors import ByteSpanError
from ..fields import list_names
from ..objects import USUAL_SPLIT
from ..origin import SHARD_NAME
from .file import File

NOT_DATA, OTHER_SPLITS = "files beside the data", "files outside the split"
# One of these is in a folder from `save_to_disk`.
SAVED = {"dataset_dict.json", "dataset_info.json"}
# Pictures, sound, fonts, programs and arrays of numbers.
NOT_TEXT = re.compile(
    r".*\.(png|jpe?g|gif|webp|svg|bmp|ico|icns|tiff?|psd|wav|mp[34]|flac|ogg|webm|mov|avi|[ot]tf|woff2?|eot"
    r"|so[.\d]*|dylib|dll|exe|[ao]|lib|py[cod]|class|jar|whl|wasm|node|npy|npz|safetensors|gguf|onnx|ckpt|pth?)",
    re.I,
)
CONFIGURATION = re.compile(r"(package(-lock)?|npm-shrinkwrap|composer|deno|(.*[.-]|[tj]s)?config(\..*)?)\.json", re.I)
_ABOUT = re.compile(
    r"(README|LICEN[CS]E|NOTICE|CITATION|CHANGELOG)(\.(md|txt|rst|cff|bib))?|requirements\.txt"
    r"|(dataset_infos?|manifest)\.json",
    re.I,
)
# A train.py or a training.md does not make a checkout a dataset.
_SOURCE = re.compile(r"\.(py\w*|ipynb|sh|[jt]sx?|[ch](pp|c|u)?|java|go|rs|rb|lua|r|m|md|rst|html|ya?ml|toml|cfg|log|)")
_TRAIN = re.compile(r"(?<![a-z])train(ing)?(?![a-z])")
_CARD_KEYS = {"configs", "dataset_info", "task_categories", "size_categories", "pretty_name", "license"}
# Files by their paths within a folder, and those of each split.
_ByPath = Mapping[str, File]
_Splits = dict[str, set[File]]


def describes(file: File) -> bool:
    """Whether a file is about the others, and so no sign that a folder holds data."""
    return bool(_ABOUT.fullmatch(file.base_name) or CONFIGURATION.fullmatch(file.base_name))


def size_of(files: Collection[File]) -> int:
    return sum(file.size or 0 for file in files)


def choose(argument: str, given: str | None, names: Collection[str], default: str, subject: str) -> str:
    """The split or configuration that was asked for, or else the only one, or else the default."""
    name = given or (next(iter(names)) if len(names) == 1 else default)
    if name not in names:
        flag = "--" + argument.replace("_", "-")
        raise ByteSpanError(f"{subject} has no {name!r}. Give {argument} ({flag}) one of: {list_names(list(names))}.")
    return name


def read_card(folder: File, children: Mapping[str, File]) -> dict[str, Any] | None:
    """The metadata of what may be a dataset's repository. None for any other folder."""
    with suppress(KeyError, ValueError, RecursionError):
        card = Card.parse(children[README].read().decode(errors="replace").encode()).metadata
        if _CARD_KEYS & card.keys():
            return card
    in_cache = re.search(r"datasets--[^/\\]+[/\\]snapshots[/\\]\w+$", os.path.abspath(folder.path))
    return {} if in_cache or os.path.isdir(os.path.join(folder.path, ".cache", "huggingface")) else None


def outside_the_split(
    folder: File,
    children: Mapping[str, File],
    files: Sequence[File],
    card: dict[str, Any] | None,
    split: str | None,
    config: str | None,
) -> Callable[[File], str | None]:
    """A function that says why one of the folder's files is left out, if it is."""
    start = "" if folder.path == "." else os.path.join(folder.path, "").removeprefix("./")
    by_path: _ByPath = {file.path.removeprefix(start).replace(os.sep, "/"): file for file in files}
    if config is not None and not (card is not None and (card.get("configs") or config in children)):
        raise ByteSpanError(f"{folder.name} has no configuration {config!r}. Leave out config_name (--config-name).")
    try:
        splits, is_whole = _declared_splits(folder, children, by_path, card, config), True
    except ByteSpanError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError):
        raise ByteSpanError(f"{folder.name}: its list of splits cannot be read. Name the data files.") from None
    # The first release called every scored shard "train", whichever split its folder held.
    if splits is None and split and USUAL_SPLIT.fullmatch(folder.base_name):
        data = {file for file in files if not describes(file)}
        if all(re.fullmatch(r"train-\d{6}\.parquet", file.base_name) for file in data):
            splits = {folder.base_name: data}
    if splits is None:
        if config is not None:
            by_path = _below(config, by_path)
        splits, is_whole = _guessed_splits(by_path, split, has_card=card is not None)
    if not splits and split is None:
        return lambda file: None
    chosen = splits[choose("split", split, sorted(splits), "train", folder.name)]
    if not chosen:
        raise ByteSpanError(f"{folder.name} lacks the files that it lists for the split. Download them.")
    reasons: dict[File, str | None] = dict.fromkeys(files, NOT_DATA if is_whole else None)
    reasons |= dict.fromkeys(set().union(*splits.values()), OTHER_SPLITS) | dict.fromkeys(chosen)
    return reasons.get


def _guessed_splits(files: _ByPath, split: str | None, has_card: bool) -> tuple[_Splits, bool]:
    """Those that names show, and whether the folder is a dataset, and not a checkout with one in it."""
    # Importing `datasets` takes a second.
    has_train = any(not _SOURCE.fullmatch(files[path].suffix) for path in filter(_TRAIN.search, files))
    if not (split or has_card or has_train):
        return {}, False
    possible = [file for file in files.values() if not describes(file) and not NOT_TEXT.fullmatch(file.base_name)]
    data = {file for file in possible if split or not _SOURCE.fullmatch(file.suffix)}
    is_dataset = split is not None or (has_card and 2 * size_of(data) > size_of(possible))
    files = {path: file for path, file in files.items() if file in data}
    splits = _named_splits(files, split)
    if "train" not in splits and not is_dataset:
        # A checkout's test/ would hide the splits of its data.
        hiding = set().union(*splits.values())
        splits = _named_splits({path: file for path, file in files.items() if file not in hiding}, None)
        if "train" not in splits:
            return {}, False
    for path, file in files.items():
        is_named = any(file in each for each in splits.values())
        # Scored shards may be of splits with any names.
        if not is_named and "train" in splits and (shard := SHARD_NAME.fullmatch(file.base_name)):
            splits.setdefault(os.path.basename(os.path.dirname(path)) or shard[1], set()).add(file)
    named = set().union(*splits.values())
    # Or "corpus.jsonl" beside "test.jsonl" would leave the test split as the only one.
    if "train" not in splits and data - named:
        splits["train"] = data - named
    if is_dataset or 2 * size_of(named) > size_of(possible):
        return splits, True
    suffixes = {file.suffix for file in splits["train"]}
    return {name: {file for file in each if file.suffix in suffixes} for name, each in splits.items()}, False


def _below(folder: str, files: _ByPath) -> _ByPath:
    start = posixpath.join(folder.strip("/"), "")
    return {path.removeprefix(start): file for path, file in files.items() if path.startswith(start)}


def _declared_splits(
    folder: File, children: Mapping[str, File], files: _ByPath, card: dict[str, Any] | None, config: str | None
) -> _Splits | None:
    """Those that `save_to_disk` or a card lists."""
    if "dataset_dict.json" in children:
        names = json.loads(children["dataset_dict.json"].read())["splits"]
        return {name: set(_below(name, files).values()) for name in names}
    if {"dataset_info.json", "state.json"} <= children.keys():
        listed = json.loads(children["state.json"].read())["_data_files"]
        return {"train": {files[each["filename"]] for each in listed}}
    configs = {str(each["config_name"]): each for each in (card or {}).get("configs") or ()}
    if not configs:
        return None
    from datasets.data_files import sanitize_patterns

    default = next((name for name, each in configs.items() if each.get("default")), "default")
    chosen = configs[choose("config_name", config, configs, default, folder.name)]
    files = {path: file for path, file in _below(chosen.get("data_dir") or "", files).items() if not describes(file)}
    if "data_files" not in chosen:
        return _named_splits(files, None) or {"train": set(files.values())}
    return {str(name): _matching(files, each) for name, each in sanitize_patterns(chosen["data_files"]).items()}


def _named_splits(files: _ByPath, wanted: str | None) -> _Splits:
    """Those that the names of the files and their folders show. The one that is wanted may have any name."""
    from datasets.data_files import _get_data_files_patterns

    splits = {}
    with suppress(FileNotFoundError):
        patterns = _get_data_files_patterns(lambda pattern: list(_glob([pattern]).match_files(files)))
        splits = {str(name): _matching(files, each) for name, each in patterns.items() if each != ["**"]}
    if wanted and wanted not in splits:
        own = [f"**/{lead}{wanted}{rest}" for lead in ("", "*[-._ ]") for rest in ("[-._ 0-9]*", "/**")]
        splits |= {wanted: found} if (found := _matching(files, own)) else {}
    return splits


def _glob(patterns: Sequence[str]) -> GitIgnoreSpec:
    """An archive that matches stands for all that is in it."""
    return GitIgnoreSpec.from_lines(f"/{pattern.removeprefix('./')}" for pattern in patterns)


def _matching(files: _ByPath, patterns: Sequence[str]) -> set[File]:
    return {files[path] for path in _glob(patterns).match_files(files)}
