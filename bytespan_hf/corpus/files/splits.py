"""Which files of a folder are the split that is wanted. The rules are those of `datasets`."""

import json
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pathspec import GitIgnoreSpec

from ...cards.readme import README, Card
from ...core.errors import ByteSpanError
from ..fields import list_names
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
_CARD_KEYS = {"configs", "dataset_info", "task_categories", "size_categories", "pretty_name", "license"}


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
    by_path = {file.path.removeprefix(start).replace(os.sep, "/"): file for file in files}
    if config is not None and not (card is not None and (card.get("configs") or config in children)):
        raise ByteSpanError(f"{folder.name} has no configuration {config!r}. Leave out config_name (--config-name).")
    try:
        splits, data = _declared_splits(folder, children, by_path, card, config), list(files)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        cause = error if isinstance(error, ByteSpanError) else None
        raise cause or ByteSpanError(
            f"{folder.name}: its list of splits cannot be read. Name the data files."
        ) from None
    if splits is None:
        possible = [file for file in files if not describes(file) and not NOT_TEXT.fullmatch(file.base_name)]
        data = [file for file in possible if split or not _SOURCE.fullmatch(file.suffix)]
        is_dataset = split is not None or (card is not None and 2 * size_of(data) > size_of(possible))
        wanted = set(data)
        inside = {path.removeprefix(f"{config}/"): file for path, file in by_path.items() if file in wanted}
        inside = {path: file for path, file in inside.items() if config is None or path not in by_path}
        splits = _named_splits(inside, split, is_dataset)
        named = set().union(*splits.values())
        if "train" not in splits and not is_dataset:
            return lambda file: None
        # Or "corpus.jsonl" beside "test.jsonl" would leave the test split as the only one.
        if "train" not in splits and set(inside.values()) - named:
            splits["train"] = set(inside.values()) - named
        shards = {file for file in data if SHARD_NAME.fullmatch(file.base_name)}
        # A dataset within a checkout: only its own other splits are left out.
        if not is_dataset and 2 * size_of(named | shards) <= size_of(possible):
            suffixes = {file.suffix for file in splits["train"]}
            held_out = {file for file in named - splits["train"] if file.suffix in suffixes}
            return lambda file: OTHER_SPLITS if file in held_out else None
    chosen, is_data = splits[choose("split", split, splits, "train", folder.name)], set(data).__contains__
    if not chosen:
        raise ByteSpanError(
            f"{folder.name} lacks the files that it lists for the split. Download them, or name others."
        )
    return lambda file: None if file in chosen else OTHER_SPLITS if is_data(file) and not describes(file) else NOT_DATA


def _declared_splits(
    folder: File,
    children: Mapping[str, File],
    files: Mapping[str, File],
    card: dict[str, Any] | None,
    config: str | None,
) -> dict[str, set[File]] | None:
    """Those that `save_to_disk` or a card lists."""
    if "dataset_dict.json" in children:
        return {
            name: _matching(files, [f"{name}/**"])
            for name in json.loads(children["dataset_dict.json"].read())["splits"]
        }
    if {"dataset_info.json", "state.json"} <= children.keys():
        listed = json.loads(children["state.json"].read())["_data_files"]
        return {"train": {files[each["filename"]] for each in listed}}
    configs = {str(each["config_name"]): each for each in (card or {}).get("configs") or ()}
    if not configs:
        return None
    from datasets.data_files import sanitize_patterns

    default = next((name for name, each in configs.items() if each.get("default")), "default")
    chosen = configs[choose("config_name", config, configs, default, folder.name)]
    start = chosen["data_dir"].strip("/") + "/" if chosen.get("data_dir") else ""
    files = {
        path.removeprefix(start): file for path, file in files.items() if path.startswith(start) and not describes(file)
    }
    if "data_files" not in chosen:
        return _named_splits(files, None, is_dataset=True) or {"train": set(files.values())}
    return {str(name): _matching(files, each) for name, each in sanitize_patterns(chosen["data_files"]).items()}


def _named_splits(files: Mapping[str, File], wanted: str | None, is_dataset: bool) -> dict[str, set[File]]:
    """Those that the names of the files and their folders show."""
    # Importing `datasets` takes a second.
    if not is_dataset and not any("train" in path for path in files):
        return {}
    from datasets.data_files import _get_data_files_patterns

    def resolve(pattern: str) -> list[str]:
        return list(GitIgnoreSpec.from_lines([f"/{pattern}"]).match_files(files))

    splits = {}
    with suppress(FileNotFoundError):
        patterns = _get_data_files_patterns(resolve)
        splits = {str(name): _matching(files, each) for name, each in patterns.items() if each != ["**"]}
    own = _matching(files, [f"**/{lead}{wanted}{rest}" for lead in ("", "*[-._ ]") for rest in ("[-._ 0-9]*", "/**")])
    return {str(wanted): own} | splits if wanted and own else splits


def _matching(files: Mapping[str, File], patterns: Sequence[str]) -> set[File]:
    spec = GitIgnoreSpec.from_lines(f"/{pattern.removeprefix('./')}" for pattern in patterns)
    # An archive that matches stands for all that is in it.
    return {files[path] for path in spec.match_files(files)}
