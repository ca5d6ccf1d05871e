"""The files in a folder or an archive, and an account of those that are passed over."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import filterfalse
from typing import Any

from ...cards.readme import README, Card, is_edited
from ...cards.record import RECORD_FILE
from ...core.errors import ByteSpanError
from ..account import add_accounts
from ..provenance import UNFINISHED
from .archives import ARCHIVE_NAME, Archives, Member
from .entries import Entry, display_name
from .formats import COLUMNAR, SUFFIXES
from .splits import choose, repository_files, saved_files, scored_splits
from .streams import inner_suffix

PathLike = str | os.PathLike[str]
_LITTER = re.compile(r"\..*|~\$.*|__MACOSX|__pycache__|_SUCCESS|_(common_)?metadata|Thumbs\.db|desktop\.ini", re.I)
# Beside data, these describe it.
_ABOUT = re.compile(
    r"(README|LICEN[CS]E|NOTICE|CITATION|CHANGELOG)(\.(md|txt|rst|cff|bib))?|requirements\.txt"
    r"|(dataset_infos?|manifest)\.json",
    re.I,
)
CONFIGURATION = re.compile(r"(package(-lock)?|npm-shrinkwrap|composer|deno|(.*[.-]|[tj]s)?config(\..*)?)\.json", re.I)
# What we save beside a record.
_OUTPUT = re.compile(r"(bytespan|tokenizer(_config)?|special_tokens_map|(generation_)?config)\.json|model\.safetensors")
_CARD_KEYS = {"configs", "dataset_info", "task_categories", "size_categories", "pretty_name", "license"}
_CARD_BYTES = 1 << 24
_MEDIA = re.compile(r"\.(png|jpe?g|gif|webp|svg|pdf|wav|mp[34]|flac|ogg)")
OTHER_SPLITS, NOT_DATA = "files outside the split", "files beside the data"


def is_litter(name: str) -> bool:
    """Hidden files, and what operating systems and tools leave behind."""
    return _LITTER.fullmatch(name) is not None


def describes(entry: Entry) -> bool:
    """Whether a file is about the others, and so no sign that a folder holds data."""
    return bool(_ABOUT.fullmatch(entry.base_name) or CONFIGURATION.fullmatch(entry.base_name))


def unfinished(folder: str) -> ByteSpanError:
    return ByteSpanError(
        f"{display_name(folder or '.')} is only partly scored. Run the same `bytespan score` again to finish it."
    )


class Finder:
    """Lists folders. A string in `exclude` is a glob, and a path object is that very file or folder."""

    def __init__(self, exclude: Sequence[PathLike], split: str | None = None) -> None:
        self.split = split
        self.account: dict[str, Any] = {}
        self.archives = Archives()
        self._paths = {os.path.realpath(os.path.expanduser(path)) for path in exclude if not isinstance(path, str)}
        globs = [glob.replace(os.sep, "/").removeprefix("./").rstrip("/") for glob in exclude if isinstance(glob, str)]
        self._globs = [*globs, *(glob.replace("**/", "") for glob in globs if "**/" in glob)]

    def leave_out(self, reason: str, entry: Entry | None = None) -> None:
        examples = {"examples": {reason: [entry.base_name]}} if entry else {}
        self.account = add_accounts(self.account, {"left_out": {reason: 1}} | examples)

    def keep(self, files: Sequence[Entry], is_wanted: Callable[[Entry], bool], reason: str) -> list[Entry]:
        for file in filterfalse(is_wanted, files):
            self.leave_out(reason, file)
        return list(filter(is_wanted, files))

    def is_excluded(self, entry: Entry, root: str) -> bool:
        """A glob matches a name at any depth, or a path: from the folder that was given, or as it was typed."""
        if not self._globs and not self._paths:
            return False
        path = entry.path.replace(os.sep, "/")
        below = path.removeprefix(root.replace(os.sep, "/").removeprefix("./").rstrip("/") + "/").split("/")
        tails = ["/".join(below[:end]) for end in range(1, len(below) + 1)]
        start = path.removesuffix(tails[-1])
        names = [*below, *tails, *(start + tail for tail in tails)]
        if any(fnmatchcase(name, glob) for glob in self._globs for name in names):
            return True
        return bool(self._paths) and any(os.path.realpath(start + tail) in self._paths for tail in tails)

    def sift(self, entries: Collection[Entry], root: str) -> Iterator[Entry]:
        """The entries that nothing in their paths rules out."""
        outputs = {os.path.dirname(entry.path) for entry in entries if os.path.basename(entry.path) == RECORD_FILE}
        for entry in entries:
            below = entry.path.removeprefix(root + "/") if not entry.is_local else entry.base_name
            # The account is published with a tokenizer, so these two go unnamed.
            if any(map(is_litter, below.split("/"))):
                self.leave_out("hidden files and folders")
            elif self.is_excluded(entry, root):
                self.leave_out("excluded files and folders")
            # A pipe would wait for ever.
            elif entry.size is None and not entry.is_folder:
                self.leave_out("broken links and special files" if entry.is_local else "links in archives", entry)
            elif os.path.dirname(entry.path) in outputs and _is_output(entry):
                self.leave_out("files that bytespan saved", entry)
            else:
                yield entry

    def list_archive(self, archive: Entry) -> list[Entry] | None:
        """None if this is no archive."""
        if (members := self.archives.members(archive)) is None:
            return None
        if any(member.base_name == UNFINISHED for member in members):
            raise unfinished(archive.path)
        files = list(self.sift(members, archive.name))
        if _is_saved({file.base_name for file in files}):
            raise ByteSpanError(f"{archive.name} holds a folder from save_to_disk. Unpack it, and give that folder.")
        return self._in_scored_split(files, archive)

    def unpacked(self, file: Entry) -> list[Entry]:
        """The members of a file that is named as an archive, or else the file itself."""
        is_archive = ARCHIVE_NAME.fullmatch(file.base_name) and not isinstance(file, Member)
        members = self.list_archive(file) if is_archive else None
        return [file] if members is None else members

    def list_folder(self, folder: Entry, config_name: str | None) -> list[Entry]:
        return self._in_scored_split(self._files(folder, folder.path, config_name, self.split, ()), folder)

    def _in_scored_split(self, files: list[Entry], folder: Entry) -> list[Entry]:
        if not (splits := scored_splits(files, self.split)):
            return files
        split = choose("--split", self.split, dict.fromkeys(splits.values()), "train", folder.name)
        return self.keep(files, lambda file: splits.get(file.path, split) == split, OTHER_SPLITS)

    def _files(
        self, folder: Entry, root: str, config_name: str | None, split: str | None, above: tuple[str, ...]
    ) -> list[Entry]:
        children = {child.base_name: child for child in folder.children()}
        if UNFINISHED in children:
            raise unfinished(folder.path)
        is_saved = _is_saved(set(children))
        card = None if is_saved else _read_card(folder, children)
        if config_name is not None and not (card is not None and (card.get("configs") or config_name in children)):
            raise ByteSpanError(f"{folder.name} has no configuration {config_name!r}. Leave out --config-name.")

        files = []
        above = (*above, folder.identity)
        for child in self.sift(children.values(), root):
            if not child.is_folder:
                files.append(child)
            elif child.identity not in above:
                files += self._all_files(child, root) if is_saved else self._files(child, root, None, None, above)

        if is_saved:
            if not folder.is_local:
                raise ByteSpanError(
                    f"{folder.name} is from save_to_disk. Give a glob of its split's data-*.arrow files."
                )
            identities = saved_files(folder, split)
        else:
            configs = card and card.get("configs")
            data = _data_paths(files) if card is not None and not configs else set()
            if not configs and not data and config_name is None and split is None:
                return files
            files = self.keep(files, lambda file: file.path in data if data else not describes(file), NOT_DATA)
            if not configs and config_name is None and scored_splits(files, split):
                return files
            identities = repository_files(folder, files, configs, config_name, split)
        return self.keep(files, lambda file: file.identity in identities, OTHER_SPLITS)

    def _all_files(self, folder: Entry, root: str) -> list[Entry]:
        return [child for child in self.sift(folder.children(), root) if not child.is_folder]


def _is_saved(names: set[str]) -> bool:
    return "dataset_dict.json" in names or {"state.json", "dataset_info.json"} <= names


def _is_output(file: Entry) -> bool:
    if file.base_name == README and file.size:
        return not is_edited(file.read_start(_CARD_BYTES))
    return _OUTPUT.fullmatch(file.base_name) is not None


def _read_card(folder: Entry, children: dict[str, Entry]) -> dict[str, Any] | None:
    """The metadata of what may be a dataset's repository. None for any other folder."""
    if README in children and children[README].size:
        with suppress(ValueError, RecursionError):
            card = Card.parse(children[README].read_start(_CARD_BYTES).decode(errors="replace").encode()).metadata
            if _CARD_KEYS & card.keys():
                return card
    in_cache = re.search(r"datasets--[^/\\]+[/\\]snapshots[/\\]\w+$", folder.identity)
    return {} if in_cache or os.path.isdir(os.path.join(folder.path, ".cache", "huggingface")) else None


def _data_paths(files: Sequence[Entry]) -> set[str]:
    """The data of a folder with a card. None if most of it is something else, as in a handbook with a licence."""
    files = [file for file in files if not describes(file)]
    formats = [SUFFIXES.get(inner_suffix(file.path)) or ARCHIVE_NAME.fullmatch(file.base_name) for file in files]
    # Beside Parquet or Arrow, a repository's other files are notes and results.
    columnar = [file for file, format in zip(files, formats, strict=True) if format in COLUMNAR]
    data = [file for file, format in zip(files, formats, strict=True) if format]
    total = sum(file.size or 0 for file in files if not _MEDIA.fullmatch(inner_suffix(file.path)))
    most = next((some for some in (columnar, data) if 2 * sum(file.size or 0 for file in some) > total), [])
    return {file.path for file in most}
