"""What the user typed becomes a list of files to read, and an account of those that are left out."""

import difflib
import glob
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import compress, filterfalse
from typing import Any, NamedTuple

from ...cards.readme import README, Card, is_edited
from ...cards.record import RECORD_FILE
from ...core.errors import ByteSpanError, warn
from ...core.storage import looks_like_ours
from ..batches import is_signal_name
from ..fields import NoTextError
from ..provenance import AS_TEXT, UNFINISHED, add_accounts, describe_account
from ..splits import choose, repository_files, saved_files, scored_splits
from .archives import ARCHIVE_NAME, Archives, Member
from .data_file import COLUMNAR, DOCUMENTS, SUFFIXES, DataFile, Options
from .streams import (
    COMPRESSED_SUFFIXES,
    STDIN,
    BinaryError,
    DecodingError,
    Entry,
    TarError,
    at_address,
    display_name,
    inner_suffix,
)

_HUB_NAME = re.compile(r"[A-Za-z0-9][\w.-]*(/\w[\w.-]*)?", re.ASCII)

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
# Files that hold text which we do not read, and for about how many of their bytes there is one of it.
_TEXT_INSIDE = {
    re.compile(r".*\.(pdf|docx?|odt|epub|pptx)", re.I): 10,
    re.compile(r".*\.(7z|rar|xz|gz|zst|bz2|tar|zip)", re.I): 1,
}
OTHER_SPLITS, NOT_DATA, BINARY = "files outside the split", "files beside the data", "binary files"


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
        # About how much text there is in each of the files that were left out without the user's asking.
        self.unread_sizes: dict[str, int] = {}
        self.archives = Archives()
        self._paths = {os.path.realpath(os.path.expanduser(path)) for path in exclude if not isinstance(path, str)}
        globs = [glob.replace(os.sep, "/").removeprefix("./").rstrip("/") for glob in exclude if isinstance(glob, str)]
        self._globs = [*globs, *(glob.replace("**/", "") for glob in globs if "**/" in glob)]

    def leave_out(self, reason: str, entry: Entry | None = None) -> None:
        examples = {"examples": {reason: [entry.base_name]}} if entry else {}
        self.account = add_accounts(self.account, {"left_out": {reason: 1}} | examples)
        if entry and reason == NOT_DATA and not describes(entry) and not _MEDIA.fullmatch(inner_suffix(entry.path)):
            self.unread_sizes[entry.base_name] = entry.size or 0
        elif entry and reason == BINARY:
            for name, ratio in _TEXT_INSIDE.items():
                self.unread_sizes |= {entry.base_name: (entry.size or 0) // ratio} if name.fullmatch(entry.path) else {}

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
        if folder.base_name.startswith("datasets--") and "snapshots" in children:
            return self._files(_snapshot(folder, children), root, config_name, split, above)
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


def _snapshot(folder: Entry, children: dict[str, Entry]) -> Entry:
    """The Hub's cache holds each file once as a blob, and again in each revision that has it."""
    snapshots = {each.base_name: each for each in children["snapshots"].children()}
    references = children["refs"].children() if "refs" in children else []
    wanted = [each.read_start(100).decode(errors="replace").strip() for each in references if each.base_name == "main"]
    chosen = [snapshots[name] for name in wanted if name in snapshots] or list(snapshots.values())
    if len(chosen) != 1:
        raise ByteSpanError(f"{folder.name} holds {len(chosen)} revisions. Give one folder of its snapshots.")
    return chosen[0]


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


def _size(entries: Iterable[Entry]) -> int:
    return sum(entry.size or 0 for entry in entries)


class Match(NamedTuple):
    """What a path stands for: the file that it names, or the files found in a folder, an archive or a glob."""

    typed: str
    entries: list[Entry]
    is_named: bool = False
    is_pattern: bool = False


def find_files(paths: Sequence[str], finder: Finder, config_name: str | None) -> list[Match]:
    matches, any_folder = [], False
    for path in paths:
        entries, is_pattern = _matches(path)
        any_folder = any_folder or any(entry.is_folder for entry in entries)
        for folder in {os.path.dirname(entry.path) for entry in entries if not entry.is_piped and not entry.is_folder}:
            if os.path.exists(os.path.join(folder, UNFINISHED)):
                raise unfinished(folder)
        found, is_named = [], False
        for entry in finder.sift(entries, _fixed_start(path)) if is_pattern else entries:
            if entry.is_folder:
                found += finder.list_folder(entry, config_name)
            elif not is_pattern and not entry.is_piped and (members := finder.list_archive(entry)) is not None:
                found += members
            else:
                found.append(entry)
                is_named = not is_pattern
        if is_named and finder.is_excluded(found[0], os.path.dirname(found[0].path)):
            warn(f"{found[0].name} is read in spite of --exclude, because it was named.")
        matches.append(Match(path, found, is_named, is_pattern))
    if not any_folder and (config_name is not None or finder.split is not None):
        option = "--split" if config_name is None else "--config-name"
        raise ByteSpanError(f"{option} applies to a Hub dataset or a folder, not to files or archives. Leave it out.")
    return matches


def counts_among(matches: Sequence[Match]) -> list[Entry]:
    """The files of counts, if that is what the paths stand for."""
    counts: dict[str, Entry] = {}
    texts = []
    for match in matches:
        is_marked = [entry.path.lower().endswith(".counts") for entry in match.entries]
        if match.entries and looks_like_ours(match.entries[0].path) and (match.is_named or match.is_pattern):
            is_marked = [
                marked or looks_like_ours(entry.path) for marked, entry in zip(is_marked, match.entries, strict=True)
            ]
        own = list(compress(match.entries, is_marked))
        # Logs may lie beside counts, but a corpus must not be passed over for them.
        if own and _size(match.entries) > 2 * _size(own) + (1 << 20):
            raise ByteSpanError(
                f"{display_name(match.typed)} holds counts, and more in other files. Give a glob that ends in "
                "'*.counts' to add the counts, or --exclude '*.counts' to read the rest as text."
            )
        counts |= {entry.identity: entry for entry in own}
        texts += [] if own else [match.typed]
    if counts and texts:
        raise ByteSpanError(f"{texts[0]} is not a counts file, as the others are. Run `bytespan count` on it first.")
    return list(counts.values())


def open_match(match: Match, options: Options, finder: Finder) -> list[DataFile]:
    """A file that is named is always read. Among data, one that cannot be read is an error; among code, it is not."""
    if match.is_named:
        return [DataFile(match.entries[0], options).with_columns()]
    files, failed = _open_each(match.entries, options, finder)
    # Why each file of records cannot be read as such.
    faults: dict[DataFile, ByteSpanError] = {}
    for index, file in enumerate(files):
        try:
            files[index] = file.with_columns()
        except ByteSpanError as error:
            faults[file] = error.with_traceback(None)
    without_text = {file for file, error in faults.items() if isinstance(error, NoTextError) and error.has_no_text}
    is_data = _is_data([file for file in files if file not in without_text], [entry for entry, _ in failed])

    kept = []
    for file in files:
        if is_data and not match.is_pattern and describes(file.entry):
            finder.leave_out(NOT_DATA, file.entry)
        # Among source code, a .json file is more of that code, whatever it holds.
        elif file in without_text and (is_data or inner_suffix(file.entry.base_name) != ".json"):
            finder.leave_out("tables of labels and numbers", file.entry)
        elif is_data and file in faults:
            raise faults[file]
        elif is_data or file.format in DOCUMENTS:
            kept.append(file)
        else:
            try:
                kept.append(_as_records_or_text(file, faults.get(file), finder))
            except ByteSpanError as error:
                failed.append((file.entry, error.with_traceback(None)))
    if faults and (not kept or (options.fields and not any(file.columns.text for file in kept))):
        raise next(iter(faults.values()))
    _leave_out_failed(failed, _size(file.entry for file in kept), is_data, finder)
    if not kept:
        lines = describe_account({"reading": finder.account})
        raise ByteSpanError("\n".join([f"{display_name(match.typed)} holds no data or text to read.", *lines]))
    return kept


_Failed = list[tuple[Entry, ByteSpanError]]


def _open_each(entries: Sequence[Entry], options: Options, finder: Finder) -> tuple[list[DataFile], _Failed]:
    """Archives give their members. A tar is known by its content, but many other things are zip files."""
    files, failed = [], _Failed()
    for entry in entries:
        members = None
        try:
            may_be_archive = ARCHIVE_NAME.fullmatch(entry.base_name) and not isinstance(entry, Member)
            members = finder.list_archive(entry) if may_be_archive else None
            try:
                files += [DataFile(entry, options, found=True)] if members is None else []
            except TarError:
                if isinstance(entry, Member):
                    raise
                members = finder.list_archive(entry)
        except ByteSpanError as error:
            failed.append((entry, error.with_traceback(None)))
        if members:
            inner_files, inner_failed = _open_each(members, options, finder)
            files += inner_files
            failed += inner_failed
    return files, failed


def _is_named_as_data(entry: Entry) -> bool:
    return SUFFIXES.get(inner_suffix(entry.base_name), "text") not in DOCUMENTS


def _is_data(files: list[DataFile], failed: list[Entry]) -> bool:
    """Whether records with text, and not source code or prose, are most of the bytes."""
    files = [file for file in files if not describes(file.entry)]
    documents = [file.entry for file in files if file.format in DOCUMENTS]
    records = [file.entry for file in files if file.format not in DOCUMENTS]
    records += [entry for entry in failed if _is_named_as_data(entry) and not describes(entry)]
    # A few large .json files among many others are a project's fixtures.
    if len(records) <= len(documents):
        records = [entry for entry in records if inner_suffix(entry.base_name) != ".json"]
    return _size(records) > _size(documents)


def _as_records_or_text(file: DataFile, fault: ByteSpanError | None, finder: Finder) -> DataFile:
    """For JSON or a table among source code or prose."""
    if fault and file.format in COLUMNAR and not isinstance(fault, NoTextError):
        raise fault
    if not CONFIGURATION.fullmatch(file.entry.base_name) and file.holds_documents():
        # The rest of the folder has no signal, so this is text to be scored like the rest.
        file.columns = file.columns.select(
            [name for name in file.columns.stored if not is_signal_name(name)], file.name
        )
        return file
    if file.format in COLUMNAR:
        raise BinaryError(f"{file.name} has no clear column of text.")
    text = file.as_plain_text()
    finder.account = add_accounts(finder.account, {AS_TEXT: 1, "examples": {AS_TEXT: [file.entry.base_name]}})
    return text


def _leave_out_failed(failed: _Failed, size_kept: int, is_data: bool, finder: Finder) -> None:
    for entry, error in failed:
        if is_data and (_is_named_as_data(entry) or type(error) is ByteSpanError) and not describes(entry):
            raise error
        reason = BINARY if isinstance(error, BinaryError) else "files that cannot be read"
        if isinstance(error, DecodingError):
            reason = "files with stray bytes (see --errors)" if error.is_stray else "files in another encoding"
        finder.leave_out(reason, entry)
    lost = [(entry, error) for entry, error in failed if not isinstance(error, BinaryError)]
    if not lost:
        return
    largest = max(lost, key=lambda each: each[0].size or 0)[1]
    if _size(entry for entry, _ in lost) > size_kept:
        raise ByteSpanError(
            f"{largest}\nFiles that cannot be read hold most of the text, so they are not just left out "
            f"({len(lost):,} in all). To do without them, name them in --exclude."
        )
    warn(f"Files that cannot be read are left out: {len(lost):,}. The largest is {largest}")
