"""What the user typed becomes a list of files to read, and an account of those that are left out."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import compress, filterfalse
from typing import Any, NamedTuple

from ...cards.manifest import MANIFEST_FILE, NOT_DATA
from ...cards.readme import README, Card, is_edited
from ...core.errors import ByteSpanError, warn
from ...core.inputs import ARTIFACT_FILES, outputs
from ...core.paths import PathLike, could_be_hub_name, similar_path
from ...core.storage import looks_like_ours
from ..batches import is_signal_name
from ..fields import NoTextError
from ..path_info import STDIN, PathInfo, at_address, display_name
from ..provenance import AS_TEXT, UNFINISHED, add_accounts, describe_account
from ..splits import choose, repository_files, saved_files, scored_splits
from .archives import ARCHIVE_NAME, Archives, Member
from .data_file import COLUMNAR, DOCUMENTS, SUFFIXES, DataFile, FileOptions
from .streams import COMPRESSED_SUFFIXES, BinaryError, DecodingError, ProgramError, TarError, inner_suffix

_LITTER = re.compile(r"\..*|~\$.*|__MACOSX|__pycache__|_SUCCESS|_(common_)?metadata|Thumbs\.db|desktop\.ini", re.I)
# Beside data, these describe it.
_ABOUT = re.compile(
    r"(README|LICEN[CS]E|NOTICE|CITATION|CHANGELOG)(\.(md|txt|rst|cff|bib))?|requirements\.txt"
    r"|(dataset_infos?|manifest)\.json",
    re.I,
)
CONFIGURATION = re.compile(r"(package(-lock)?|npm-shrinkwrap|composer|deno|(.*[.-]|[tj]s)?config(\..*)?)\.json", re.I)
# How our reports and tables of tokens start.
_RESULT = re.compile(
    rb'\{\s*"format_version": \d+,\s*"tokenizers"|tokenizer,language,vocab_size,|.{3}"id","token","text","uses",'
)
_CARD_KEYS = {"configs", "dataset_info", "task_categories", "size_categories", "pretty_name", "license"}
_CARD_BYTES = 1 << 24
# Any other file that is left out may hold text: pictures, sound, fonts, programs and arrays of numbers do not.
_NOT_TEXT = re.compile(
    r".*\.(png|jpe?g|gif|webp|svg|bmp|ico|icns|tiff?|psd|wav|mp[34]|flac|ogg|webm|mov|avi|[ot]tf|woff2?|eot"
    r"|so[.\d]*|dylib|dll|exe|[ao]|lib|py[cod]|class|jar|whl|wasm|node|npy|npz|safetensors|gguf|onnx|ckpt|pth?)",
    re.I,
)
# About one byte in ten of these is text.
_LAID_OUT = re.compile(r".*\.(pdf|docx?|odt|epub|pptx)", re.I)
OTHER_SPLITS, BINARY = "files outside the split", "binary files"


def is_hub_name(path: str, *, hinted: bool) -> bool:
    """Whether to look on the Hub. `hinted` says that a configuration or a split was given.

    >>> is_hub_name("HuggingFaceFW/fineweb-edu", hinted=False), is_hub_name("data/trian.txt", hinted=False)
    (True, False)
    """
    if os.path.lexists(path) or path.startswith("_") or not could_be_hub_name(path) or ARCHIVE_NAME.fullmatch(path):
        return False
    if path.lower().endswith((*SUFFIXES, *COMPRESSED_SUFFIXES, ".md")) or similar_path(path):
        return False
    return hinted or ("/" in path and not os.path.lexists(os.path.dirname(path)))


def _fixed_start(pattern: str) -> str:
    return os.path.dirname(re.split(r"[*?[]", os.path.expanduser(pattern))[0])


def _matches(typed: str) -> tuple[list[PathInfo], bool]:
    """The files and folders, and whether they come from a pattern."""
    # A name that exists is never a pattern: "notes [draft].txt" means itself.
    if typed == STDIN or os.path.exists(typed):
        return [PathInfo.at(typed)], False
    place = at_address(typed) if "://" in typed else os.path.expanduser(typed)
    if not isinstance(place, str):
        infos, is_pattern = place
    elif os.path.exists(place):
        infos, is_pattern = [PathInfo.at(place)], False
    elif glob.has_magic(place):
        matches = sorted(set(glob.glob(place, recursive=True)), key=lambda match: match.split(os.sep))
        infos = [PathInfo.at(match) for match in matches]
        is_pattern = True
    else:
        meant = similar_path(place)
        advice = f"Did you mean {meant!r}?" if meant else "Check the path. A Hub dataset is given alone, as owner/name."
        raise ByteSpanError(f"There is no file or folder {display_name(typed)!r}. {advice}")
    # "**" lists folders as well as the files in them.
    if is_pattern and "**" in typed:
        infos = [info for info in infos if not info.is_folder] or infos
    if not infos:
        raise ByteSpanError(
            f"No file matches {display_name(typed)!r}. Check the pattern; ** matches any depth of folders."
        )
    return infos, is_pattern


def is_litter(name: str) -> bool:
    """Hidden files, and what operating systems and tools leave behind."""
    return _LITTER.fullmatch(name) is not None


def describes(info: PathInfo) -> bool:
    """Whether a file is about the others, and so no sign that a folder holds data."""
    return bool(_ABOUT.fullmatch(info.base_name) or CONFIGURATION.fullmatch(info.base_name))


def unfinished(folder: str) -> ByteSpanError:
    return ByteSpanError(
        f"{display_name(folder or '.')} is only partly scored. Run the same `bytespan score` again to finish it."
    )


class Finder:
    """Lists folders. A string in `exclude` is a glob, and a path object is that very file or folder."""

    def __init__(self, exclude: Sequence[PathLike], split: str | None = None) -> None:
        self.split = split
        self.account: dict[str, Any] = {}
        # For the check: see `Reading`.
        self.sizes = Counter[tuple[str, str]]()
        self.records_as_text = set[str]()
        self.archives = Archives()
        self._paths = {os.path.realpath(os.path.expanduser(path)) for path in exclude if not isinstance(path, str)}
        self._paths |= {path for path in outputs() if os.path.isdir(path)}
        # Any other file that is in the job's way is the user's, and so is an input.
        self._results = {path for path in outputs() if os.path.isfile(path) and _is_result(path)}
        self.earlier_results: list[PathInfo] = []
        globs = [glob.replace(os.sep, "/").removeprefix("./").rstrip("/") for glob in exclude if isinstance(glob, str)]
        self._globs = [*globs, *(glob.replace("**/", "") for glob in globs if "**/" in glob)]

    def leave_out(self, reason: str, info: PathInfo | None = None) -> None:
        """Count a file under this reason. Without `info`, it goes unnamed."""
        examples = {"examples": {reason: [info.base_name]}} if info else {}
        self.account = add_accounts(self.account, {"left_out": {reason: 1}} | examples)
        if info and reason in (NOT_DATA, BINARY) and not describes(info) and not _NOT_TEXT.fullmatch(info.base_name):
            size = (info.size or 0) // (10 if _LAID_OUT.fullmatch(info.base_name) else 1)
            # A sparse member of a tar may claim any size.
            size = min(size, 10 * (info.archive.size or 0)) if isinstance(info, Member) else size
            self.sizes["file", info.base_name] += size

    def keep(self, files: Sequence[PathInfo], is_wanted: Callable[[PathInfo], bool], reason: str) -> list[PathInfo]:
        for file in filterfalse(is_wanted, files):
            self.leave_out(reason, file)
        return list(filter(is_wanted, files))

    def is_excluded(self, info: PathInfo, root: str) -> bool:
        """A glob matches a name at any depth, or a path: from the folder that was given, or as it was typed."""
        if not self._globs and not self._paths:
            return False
        path = info.path.replace(os.sep, "/")
        below = path.removeprefix(root.replace(os.sep, "/").removeprefix("./").rstrip("/") + "/").split("/")
        tails = ["/".join(below[:end]) for end in range(1, len(below) + 1)]
        start = path.removesuffix(tails[-1])
        names = [*below, *tails, *(start + tail for tail in tails)]
        if any(fnmatchcase(name, glob) for glob in self._globs for name in names):
            return True
        return bool(self._paths) and any(os.path.realpath(start + tail) in self._paths for tail in tails)

    def sift(self, infos: Collection[PathInfo], root: str) -> Iterator[PathInfo]:
        """The files and folders that nothing in their paths rules out."""
        saved = {os.path.dirname(info.path) for info in infos if os.path.basename(info.path) == MANIFEST_FILE}
        for info in infos:
            below = info.path.removeprefix(root + "/") if not info.is_local else info.base_name
            # The account is published with a tokenizer, so these two go unnamed.
            if any(map(is_litter, below.split("/"))):
                self.leave_out("hidden files and folders")
            elif info.is_folder and info.identity in outputs() and all(map(is_litter, os.listdir(info.path))):
                continue
            elif self.is_excluded(info, root):
                self.leave_out("excluded files and folders")
            # A pipe would wait for ever.
            elif info.size is None and not info.is_folder:
                self.leave_out("broken links and special files" if info.is_local else "links in archives", info)
            elif os.path.dirname(info.path) in saved and _is_output(info):
                self.leave_out("files that bytespan saved", info)
            elif self._results and info.identity in self._results:
                self.leave_out("files that bytespan saved", info)
                self.earlier_results.append(info)
            else:
                yield info

    def list_archive(self, archive: PathInfo) -> list[PathInfo] | None:
        """None if this is no archive."""
        members = self.archives.members(archive)
        if members is None:
            return None
        if any(member.base_name == UNFINISHED for member in members):
            raise unfinished(archive.path)
        files = list(self.sift(members, archive.name))
        if _is_saved({file.base_name for file in files}):
            raise ByteSpanError(f"{archive.name} holds a folder from save_to_disk. Unpack it, and give that folder.")
        return self._in_scored_split(files, archive)

    def list_folder(self, folder: PathInfo, config_name: str | None) -> list[PathInfo]:
        return self._in_scored_split(self._files(folder, folder.path, config_name, self.split, ()), folder)

    def _in_scored_split(self, files: list[PathInfo], folder: PathInfo) -> list[PathInfo]:
        splits = scored_splits(files, self.split)
        if not splits:
            return files
        split = choose("split", self.split, dict.fromkeys(splits.values()), "train", folder.name)
        return self.keep(files, lambda file: splits.get(file.path, split) == split, OTHER_SPLITS)

    def _files(
        self, folder: PathInfo, root: str, config_name: str | None, split: str | None, above: tuple[str, ...]
    ) -> list[PathInfo]:
        """The files at any depth. `above` has the folders that led here, so that links cannot lead in a circle."""
        children = {child.base_name: child for child in folder.children()}
        if folder.base_name.startswith("datasets--") and "snapshots" in children:
            return self._files(_snapshot(folder, children), root, config_name, split, above)
        if UNFINISHED in children:
            raise unfinished(folder.path)
        is_saved = _is_saved(set(children))
        card = None if is_saved else _read_card(folder, children)
        if config_name is not None and not (card is not None and (card.get("configs") or config_name in children)):
            raise ByteSpanError(
                f"{folder.name} has no configuration {config_name!r}. Leave out config_name (--config-name)."
            )

        files = []
        above = (*above, folder.identity)
        for child in self.sift(children.values(), root):
            if not child.is_folder:
                files.append(child)
            elif child.identity not in above:
                files += self._all_files(child, root) if is_saved else self._files(child, root, None, None, above)

        if not is_saved:
            return self._in_repository_split(files, folder, card, config_name, split)
        if not folder.is_local:
            raise ByteSpanError(f"{folder.name} is from save_to_disk. Give a glob of its split's data-*.arrow files.")
        identities = saved_files(folder, split)
        return self.keep(files, lambda file: file.identity in identities, OTHER_SPLITS)

    def _in_repository_split(
        self,
        files: list[PathInfo],
        folder: PathInfo,
        card: dict[str, Any] | None,
        config_name: str | None,
        split: str | None,
    ) -> list[PathInfo]:
        """All of the files of an ordinary folder, but only one split's of a dataset's repository."""
        configs = card and card.get("configs")
        data = _data_paths(files) if card is not None and not configs else set()
        if not configs and not data and config_name is None and split is None:
            return files
        files = self.keep(files, lambda file: file.path in data if data else not describes(file), NOT_DATA)
        if not configs and config_name is None and scored_splits(files, split):
            return files
        identities = repository_files(folder, files, configs, config_name, split)
        return self.keep(files, lambda file: file.identity in identities, OTHER_SPLITS)

    def _all_files(self, folder: PathInfo, root: str) -> list[PathInfo]:
        return [child for child in self.sift(folder.children(), root) if not child.is_folder]


def _snapshot(folder: PathInfo, children: dict[str, PathInfo]) -> PathInfo:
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


def _is_output(file: PathInfo) -> bool:
    if file.base_name == README and file.size:
        return not is_edited(file.read_start(_CARD_BYTES))
    return file.base_name in ARTIFACT_FILES


def _is_result(path: str) -> bool:
    """Whether a file holds counts, a report or an audit's table."""
    import pyarrow.parquet as pq

    with suppress(ValueError, OSError):
        return pq.read_schema(path).names == ["id", "token", "text", "uses", "documents"]
    return looks_like_ours(path) or bool(_RESULT.match(PathInfo.at(path).read_start(100)))


def _read_card(folder: PathInfo, children: dict[str, PathInfo]) -> dict[str, Any] | None:
    """The metadata of what may be a dataset's repository. None for any other folder."""
    if README in children and children[README].size:
        with suppress(ValueError, RecursionError):
            card = Card.parse(children[README].read_start(_CARD_BYTES).decode(errors="replace").encode()).metadata
            if _CARD_KEYS & card.keys():
                return card
    in_cache = re.search(r"datasets--[^/\\]+[/\\]snapshots[/\\]\w+$", folder.identity)
    return {} if in_cache or os.path.isdir(os.path.join(folder.path, ".cache", "huggingface")) else None


def _data_paths(files: Sequence[PathInfo]) -> set[str]:
    """The data of a folder with a card. None if most of it is something else, as in a handbook with a licence."""
    files = [file for file in files if not describes(file)]
    formats = [SUFFIXES.get(inner_suffix(file.path)) or ARCHIVE_NAME.fullmatch(file.base_name) for file in files]
    # Beside Parquet or Arrow, a repository's other files are notes and results.
    columnar = [file for file, format in zip(files, formats, strict=True) if format in COLUMNAR]
    data = [file for file, format in zip(files, formats, strict=True) if format]
    total = sum(
        file.size or 0
        for file in files
        if not (_NOT_TEXT.fullmatch(file.base_name) or _LAID_OUT.fullmatch(file.base_name))
    )
    most = next((some for some in (columnar, data) if 2 * sum(file.size or 0 for file in some) > total), [])
    return {file.path for file in most}


def _size(infos: Iterable[PathInfo]) -> int:
    return sum(info.size or 0 for info in infos)


class Match(NamedTuple):
    """What a path stands for: the file that it names, or the files found in a folder, an archive or a glob."""

    typed: str
    infos: list[PathInfo]
    is_named: bool = False
    is_pattern: bool = False


def find_files(paths: Sequence[str], finder: Finder, config_name: str | None) -> list[Match]:
    matches, any_folder = [], False
    for path in paths:
        infos, is_pattern = _matches(path)
        any_folder = any_folder or any(info.is_folder for info in infos)
        for folder in {os.path.dirname(info.path) for info in infos if not info.is_piped and not info.is_folder}:
            if os.path.exists(os.path.join(folder, UNFINISHED)):
                raise unfinished(folder)
        found, is_named = [], False
        for info in finder.sift(infos, _fixed_start(path)) if is_pattern else infos:
            if info.is_folder:
                found += finder.list_folder(info, config_name)
                continue
            members = None if is_pattern or info.is_piped else finder.list_archive(info)
            if members is None:
                found.append(info)
                is_named = not is_pattern
            else:
                found += members
        if is_named and finder.is_excluded(found[0], os.path.dirname(found[0].path)):
            warn(f"{found[0].name} is read in spite of exclude (--exclude), because it was named.")
        matches.append(Match(path, found, is_named, is_pattern))
    if not any_folder and (config_name is not None or finder.split is not None):
        option = "split (--split)" if config_name is None else "config_name (--config-name)"
        raise ByteSpanError(f"{option} applies to a Hub dataset or a folder, not to files or archives. Leave it out.")
    return matches


def counts_among(matches: Sequence[Match]) -> list[PathInfo]:
    """The files of counts, if that is what the paths stand for."""
    counts: dict[str, PathInfo] = {}
    texts = []
    for match in matches:
        is_marked = [info.path.lower().endswith(".counts") for info in match.infos]
        if match.infos and looks_like_ours(match.infos[0].path) and (match.is_named or match.is_pattern):
            is_marked = [
                marked or looks_like_ours(info.path) for marked, info in zip(is_marked, match.infos, strict=True)
            ]
        own = list(compress(match.infos, is_marked))
        # Logs may lie beside counts, but a corpus must not be passed over for them.
        if own and _size(match.infos) > 2 * _size(own) + (1 << 20):
            raise ByteSpanError(
                f"{display_name(match.typed)} holds counts, and more in other files. Give a glob that ends in "
                "'*.counts' to add the counts, or exclude='*.counts' (--exclude '*.counts') to read the rest as text."
            )
        counts |= {info.identity: info for info in own}
        texts += [] if own else [match.typed]
    if counts and texts:
        raise ByteSpanError(f"{texts[0]} is not a counts file, as the others are. Run `bytespan count` on it first.")
    return list(counts.values())


def open_match(match: Match, options: FileOptions, finder: Finder) -> list[DataFile]:
    """A file that is named is always read. Among data, one that cannot be read is an error; among code, it is not."""
    if match.is_named:
        return [DataFile(match.infos[0], options).with_columns()]
    files, failed = _open_each(match.infos, options, finder)
    # Why each file of records cannot be read as such.
    faults: dict[DataFile, ByteSpanError] = {}
    for index, file in enumerate(files):
        try:
            files[index] = file.with_columns()
        except ByteSpanError as error:
            faults[file] = error.with_traceback(None)
    without_text = {file for file, error in faults.items() if isinstance(error, NoTextError) and error.has_no_text}
    is_data = _is_data([file for file in files if file not in without_text], [info for info, _ in failed])

    kept = []
    for file in files:
        if is_data and not match.is_pattern and describes(file.info):
            finder.leave_out(NOT_DATA, file.info)
        # Among source code, a .json file is more of that code, whatever it holds.
        elif file in without_text and (is_data or inner_suffix(file.info.base_name) != ".json"):
            finder.leave_out("tables of labels and numbers", file.info)
        elif is_data and file in faults:
            raise faults[file]
        elif is_data or file.format in DOCUMENTS:
            kept.append(file)
        else:
            try:
                kept.append(_as_records_or_text(file, faults.get(file), finder))
            except ByteSpanError as error:
                failed.append((file.info, error.with_traceback(None)))
    if faults and (not kept or (options.fields and not any(file.columns.text for file in kept))):
        raise next(iter(faults.values()))
    _leave_out_failed(failed, _size(file.info for file in kept), is_data, finder)
    if not kept:
        lines = describe_account({"reading": finder.account})
        raise ByteSpanError("\n".join([f"{display_name(match.typed)} holds no data or text to read.", *lines]))
    return kept


_Failed = list[tuple[PathInfo, ByteSpanError]]


def _open_each(infos: Sequence[PathInfo], options: FileOptions, finder: Finder) -> tuple[list[DataFile], _Failed]:
    """The files that could be opened, with archives replaced by their members, and the errors of the others."""
    files = []
    failed: _Failed = []
    for info in infos:
        try:
            opened = _file_or_members(info, options, finder)
        except ByteSpanError as error:
            failed.append((info, error.with_traceback(None)))
            continue
        if isinstance(opened, DataFile):
            files.append(opened)
        else:
            inner_files, inner_failed = _open_each(opened, options, finder)
            files += inner_files
            failed += inner_failed
    return files, failed


def _file_or_members(info: PathInfo, options: FileOptions, finder: Finder) -> DataFile | list[PathInfo]:
    """A tar is known by its content. A zip needs its name too, since many other things are zip files."""
    if isinstance(info, Member):
        return DataFile(info, options, found=True)
    members = finder.list_archive(info) if ARCHIVE_NAME.fullmatch(info.base_name) else None
    if members is not None:
        return members
    try:
        return DataFile(info, options, found=True)
    except TarError:
        return finder.list_archive(info) or []


def _is_named_as_data(info: PathInfo) -> bool:
    return SUFFIXES.get(inner_suffix(info.base_name), "text") not in DOCUMENTS


def _is_data(files: list[DataFile], failed: list[PathInfo]) -> bool:
    """Whether records with text, and not source code or prose, are most of the bytes."""
    files = [file for file in files if not describes(file.info)]
    documents = [file.info for file in files if file.format in DOCUMENTS]
    records = [file.info for file in files if file.format not in DOCUMENTS]
    records += [info for info in failed if _is_named_as_data(info) and not describes(info)]
    # A few large .json files among many others are a project's fixtures.
    if len(records) <= len(documents):
        records = [info for info in records if inner_suffix(info.base_name) != ".json"]
    return _size(records) > _size(documents)


def _as_records_or_text(file: DataFile, fault: ByteSpanError | None, finder: Finder) -> DataFile:
    """For JSON or a table among source code or prose."""
    if fault and file.format in COLUMNAR and not isinstance(fault, NoTextError):
        raise fault
    if not CONFIGURATION.fullmatch(file.info.base_name) and file.holds_documents():
        # The rest of the folder has no signal, so this is text to be scored like the rest.
        file.columns = file.columns.select(
            [name for name in file.columns.stored if not is_signal_name(name)], file.name
        )
        return file
    if file.format in COLUMNAR:
        raise BinaryError(f"{file.name} has no clear column of text.")
    if isinstance(fault, NoTextError) and not fault.has_no_text and file.first_types:
        finder.records_as_text.add(file.info.base_name)
    text = file.as_plain_text()
    finder.account = add_accounts(finder.account, {AS_TEXT: 1, "examples": {AS_TEXT: [file.info.base_name]}})
    return text


def _leave_out_failed(failed: _Failed, size_kept: int, is_data: bool, finder: Finder) -> None:
    for info, error in failed:
        if is_data and (_is_named_as_data(info) or type(error) is ByteSpanError) and not describes(info):
            raise error
        reason = BINARY if isinstance(error, BinaryError) else "files that cannot be read"
        if isinstance(error, DecodingError):
            reason = "files with stray bytes (see --errors)" if error.is_stray else "files in another encoding"
        finder.leave_out("programs" if isinstance(error, ProgramError) else reason, info)
    lost = [(info, error) for info, error in failed if not isinstance(error, BinaryError)]
    if not lost:
        return
    largest = max(lost, key=lambda each: each[0].size or 0)[1]
    if _size(info for info, _ in lost) > size_kept:
        raise ByteSpanError(
            f"{largest}\nFiles that cannot be read hold most of the text, so they are not just left out "
            f"({len(lost):,} in all). To do without them, name them in exclude (--exclude)."
        )
    warn(f"Files that cannot be read are left out: {len(lost):,}. The largest is {largest}")
