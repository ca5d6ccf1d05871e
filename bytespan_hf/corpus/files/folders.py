"""The data in a folder: a plain one, one from `save_to_disk` or `bytespan score`, or a dataset's repository."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...cards.readme import README, Card
from ...core.errors import ByteSpanError
from ..columns import list_names
from ..provenance import UNFINISHED
from .formats import COLUMNAR, SUFFIXES
from .streams import display_name, inner_suffix

_LITTER = re.compile(r"\..*|~\$.*|__MACOSX|__pycache__|_SUCCESS|_(common_)?metadata|Thumbs\.db|desktop\.ini", re.I)
# Beside data, these describe it.
_ABOUT = re.compile(
    r"(README|LICEN[CS]E|NOTICE|CITATION|CHANGELOG)(\.(md|txt|rst|cff|bib))?|requirements\.txt"
    r"|(dataset_infos?|manifest)\.json",
    re.I,
)
_CARD_KEYS = {"configs", "dataset_info", "task_categories", "size_categories", "pretty_name", "license"}
_SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "dev", "val"),
    "test": ("test", "testing", "eval", "evaluation"),
}


def is_litter(name: str) -> bool:
    """Hidden files, and what operating systems and tools leave behind."""
    return _LITTER.fullmatch(name) is not None


def check_finished(folder: str | Path) -> None:
    if os.path.exists(os.path.join(folder, UNFINISHED)):
        raise ByteSpanError(
            f"{display_name(folder or '.')} is only partly scored. Run the same `bytespan score` again to finish it."
        )


def list_folder(path: str, config_name: str | None, split: str | None) -> list[str]:
    folder = Path(path)
    card = _read_card(folder)
    if config_name is not None and not (card and card.get("configs")):
        if card is None or not (folder / config_name).is_dir():
            raise ByteSpanError(f"{display_name(path)} has no configuration {config_name!r}. Leave out --config-name.")
        folder /= config_name
    files = _data_files(folder, card, config_name, split, ())
    if not files:
        raise ByteSpanError(f"{display_name(path)} holds no data files. Hidden files are read only when named.")
    return [str(file) for file in files]


def _data_files(
    folder: Path, card: dict[str, Any] | None, config_name: str | None, split: str | None, above: tuple[Path, ...]
) -> list[Path]:
    check_finished(folder)
    if (folder / "dataset_dict.json").is_file():
        splits = _listed(folder / "dataset_dict.json", "splits")
        return _data_files(folder / _choose("--split", split, splits, "train", folder), None, None, None, above)
    if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():
        return [folder / name for name in _listed(folder / "state.json", "_data_files", "filename")]
    if card and (declared := _declared_files(folder, card, config_name, split)):
        return declared

    files = list(_walk(folder, (*above, folder.resolve())))
    formats = {file: SUFFIXES.get(inner_suffix(file)) for file in files}
    data = [file for file in files if not _ABOUT.fullmatch(file.name)]
    if card is not None and any(formats[file] for file in data):
        files = [file for file in data if formats[file]]
        # Beside Parquet or Arrow, a repository's other files are notes and results.
        files = [file for file in files if formats[file] in COLUMNAR] or files
    elif any(formats[file] not in (None, "text") for file in data):
        files = data
    return _in_split(files, folder, split) if split is not None or card is not None else files


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    try:
        entries = sorted(entry for entry in folder.iterdir() if not is_litter(entry.name))
    except OSError as error:
        raise ByteSpanError(f"Cannot read {display_name(folder)}: {error.strerror}.") from error
    for entry in entries:
        if not entry.is_dir():
            # A pipe would wait for ever. A broken link stays in, to be reported.
            if entry.is_file() or not entry.exists():
                yield entry
        elif entry.resolve() not in above:
            check_finished(entry)
            card = _read_card(entry)
            if card is not None or any((entry / name).is_file() for name in ("dataset_dict.json", "state.json")):
                yield from _data_files(entry, card, None, None, above)
            else:
                yield from _walk(entry, (*above, entry.resolve()))


def _listed(file: Path, key: str, field: str | None = None) -> list[str]:
    try:
        names = [item[field] if field else item for item in json.loads(file.read_bytes())[key]]
        if all(name == Path(name).name and name not in ("", "..") for name in names):
            return names
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise ByteSpanError(f"{display_name(file)} is damaged: it should list {key!r}. Save the dataset again.")


def _choose(option: str, given: str | None, names: Sequence[str], default: str, folder: Path) -> str:
    name = given if given is not None else names[0] if len(names) == 1 else default
    if name not in names:
        raise ByteSpanError(f"{display_name(folder)} has no {name!r}. Give {option} one of: {list_names(names)}.")
    return name


def _read_card(folder: Path) -> dict[str, Any] | None:
    """The metadata of a dataset's repository. None for any other folder."""
    downloaded = (folder / ".cache" / "huggingface").is_dir() or folder.parent.parent.name.startswith("datasets--")
    with (
        suppress(ValueError, RecursionError, FileNotFoundError, IsADirectoryError),
        open(folder / README, "rb") as readme,
    ):
        card = Card.parse(readme.read(1 << 24).decode(errors="replace").encode()).metadata
        if _CARD_KEYS & card.keys():
            return card
    return {} if downloaded else None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _declared_files(folder: Path, card: dict[str, Any], config_name: str | None, split: str | None) -> list[Path]:
    """The files that the card's `configs` name, as `load_dataset` would choose them."""
    if not card.get("configs"):
        return []
    try:
        configs = {str(config["config_name"]): config for config in card["configs"]}
        default = next((name for name, config in configs.items() if config.get("default")), "default")
        config = configs[_choose("--config-name", config_name, list(configs), default, folder)]
        root = folder / config.get("data_dir", "")
        if "data_files" not in config:
            return _data_files(root, {}, None, split, ())
        entries = _as_list(config["data_files"])
        splits = {str(entry["split"]): entry["path"] for entry in entries if isinstance(entry, dict)}
        splits = splits or {"train": entries}
        patterns = _as_list(splits[_choose("--split", split, list(splits), "train", folder)])
        matches = {file for pattern in patterns for file in root.glob(re.sub(r"\*\*$", "**/*", pattern))}
    except ByteSpanError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, NotImplementedError):
        raise ByteSpanError(
            f"{display_name(folder / 'README.md')}: its `configs` cannot be read. Name the data files instead."
        ) from None
    files = [file for file in sorted(matches) if file.is_file() and ".." not in file.relative_to(folder).parts]
    files = [file for file in files if not _ABOUT.fullmatch(file.name)]
    files = [file for file in files if not any(map(is_litter, file.relative_to(folder).parts))]
    if not files:
        raise ByteSpanError(
            f"{display_name(folder)} has no file that matches {list_names(patterns)}, as its README.md says it should. "
            "Download those, or name the data files instead."
        )
    return files


def _in_split(files: Iterable[Path], folder: Path, split: str | None) -> list[Path]:
    """The files whose path names the split, as in data/train-00000.parquet."""
    splits: dict[str, list[Path]] = {}
    for file in files:
        splits.setdefault(next(splits_named(str(file.relative_to(folder)), split), "train"), []).append(file)
    return splits[_choose("--split", split, list(splits), "train", folder)] if splits else []


def splits_named(path: str, wanted: str | None = None) -> Iterator[str]:
    """The usual splits, and the wanted one, whose names stand in a path."""
    words = _SPLIT_WORDS if wanted is None or wanted in _SPLIT_WORDS else {wanted: (wanted,), **_SPLIT_WORDS}
    for name, spellings in words.items():
        if re.search(rf"(?<![a-z])({'|'.join(map(re.escape, spellings))})(?![a-z])", path, re.I):
            yield name
