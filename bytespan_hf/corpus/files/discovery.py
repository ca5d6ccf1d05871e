"""What the user typed becomes a list of files to read, and an account of those that are left out."""

import glob
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pathspec import GitIgnoreSpec

from ...cards.manifest import MANIFEST_FILE
from ...cards.readme import README, is_edited
from ...core.errors import ByteSpanError, warn
from ...core.inputs import ARTIFACT_FILES, outputs
from ...core.paths import PathLike, similar_path
from ...core.shard_folder import UNFINISHED, is_litter
from ..formats import is_named_as_data
from ..formats.stream import BINARY
from ..reading import Reading
from .data_file import LFS_POINTER, TAR
from .file import ARCHIVE_NAME, STDIN, File
from .splits import NOT_DATA, NOT_TEXT, SAVED, describes, outside_the_split, read_card

OURS, _IGNORED = "files that bytespan saved", "what .gitignore names"
_EXCLUDED, _HIDDEN = "excluded files and folders", "hidden files and folders"
_INDEX_OF_IDS, _BESIDE_IDS = re.compile(r".*-\d{6}\.idx"), re.compile(r".*-\d{6}\.(bin|idx|mask)|meta|manifest\.json")
# About a tenth of such a document is text.
_LAID_OUT = (".pdf", ".doc", ".docx", ".odt", ".epub", ".pptx")
# The rules of each .gitignore above a file, with the length of the path that they start from.
_Ignores = tuple[tuple[int, GitIgnoreSpec], ...]


class Match(NamedTuple):
    """What a path stands for: the file that it names, or the files found in a folder, an archive or a glob."""

    name: str
    files: list[File]
    is_named: bool
    is_pattern: bool


def _resolve(typed: str) -> tuple[list[File], bool]:
    """The files and folders, and whether they come from a pattern. "notes [1].txt" is none if it exists."""
    path, place = os.path.expanduser(typed), File(typed)
    if "://" in typed:
        from fsspec.core import url_to_fs

        with place.reporting():
            place.system, path = url_to_fs(typed)
            if "file" not in place.system.protocol:
                if not glob.has_magic(path) or place.system.exists(path):
                    return [place.remote(place.system.info(path))], False
                return [place.remote(each) for _, each in sorted(place.system.glob(path, detail=True).items())], True
    if typed == STDIN or os.path.exists(path):
        return [File.at(path)], False
    if glob.has_magic(path):
        paths = sorted(set(glob.glob(path, recursive=True)), key=lambda each: each.split(os.sep))
        return list(map(File.at, paths)), True
    meant = similar_path(path)
    advice = f"Did you mean {meant!r}?" if meant else "Check the path. A Hub dataset is given alone, as owner/name."
    raise ByteSpanError(f"There is no file or folder {place.name!r}. {advice}")


class Finder:
    """Lists folders. A string in `exclude` is a pattern, and a path object is that very file or folder."""

    def __init__(self, reading: Reading, exclude: Sequence[PathLike], split: str | None, config: str | None) -> None:
        self.reading, self._split, self._config = reading, split, config
        patterns = [each.replace(os.sep, "/").removeprefix("./") for each in exclude if isinstance(each, str)]
        for pattern in set(patterns) - set(_valid(patterns)):
            raise ByteSpanError(f"exclude (--exclude) {pattern!r} is no valid pattern. Write it as in a .gitignore.")
        self._excluded = GitIgnoreSpec.from_lines(patterns)
        self._excluded_as_typed = GitIgnoreSpec.from_lines(each for each in patterns if "/" in each.rstrip("/"))
        self._paths = {File.at(os.path.expanduser(each)).identity for each in exclude if not isinstance(each, str)}
        self._output_folders = {File.at(path).identity for path in outputs() if os.path.isdir(path)}
        self._seen: set[object] = set()
        self._has_walked = False

    def leave_out(self, reason: str, file: File) -> None:
        """Count a file under this reason. If it may hold text that was meant to be read, the check weighs it."""
        is_unasked = reason not in (_EXCLUDED, _HIDDEN)
        self.reading.note({"left_out": {reason: 1}, "examples": {reason: [file.base_name] * is_unasked}})
        may_be_meant = reason in (NOT_DATA, BINARY) or (reason == _IGNORED and is_named_as_data(file))
        if may_be_meant and file.size and not describes(file) and not NOT_TEXT.fullmatch(file.base_name):
            size = file.size // 10 if file.suffix in _LAID_OUT else file.size
            # A sparse member of a tar may claim any size.
            self.reading.sizes["file", file.base_name] += min(size, 10 * ((file.archive or file).size or 0))

    def _keep(self, files: Iterable[File], why_not: Callable[[File], str | None]) -> list[File]:
        kept = []
        for file in files:
            if reason := why_not(file):
                self.leave_out(reason, file)
            else:
                kept.append(file)
        return kept

    def find(self, paths: Sequence[str]) -> list[Match]:
        # Files that are named come first, so that a folder which also has them cannot leave them out.
        order = sorted(range(len(paths)), key=lambda index: not os.path.isfile(os.path.expanduser(paths[index])))
        matches = {index: self._match(paths[index]) for index in order}
        if (self._split or self._config) and not self._has_walked:
            option = "split (--split)" if self._config is None else "config_name (--config-name)"
            raise ByteSpanError(
                f"{option} applies to a Hub dataset, a folder or an archive, not to files. Leave it out."
            )
        return [match for _, match in sorted(matches.items()) if match]

    def _match(self, path: str) -> Match | None:
        """None if earlier paths stood for all of its files."""
        name, (given, is_pattern) = File(path).name, _resolve(path)
        if not given:
            raise ByteSpanError(f"No file matches {name!r}. Check the pattern; ** matches any depth of folders.")
        for folder in {os.path.dirname(file.path) for file in given if file.size is not None}:
            _check_finished(folder, os.path.exists(os.path.join(folder, UNFINISHED)))
        if is_pattern:
            # "**" lists folders as well as the files in them.
            given = [file for file in given if not ("**" in path and file.is_folder)] or given
            given = self._sift(given, os.path.dirname(re.split(r"[*?[]", os.path.expanduser(path))[0]), ())
        found, is_named = [], False
        for file in given:
            if file.is_folder or _is_archive(file, is_named=not is_pattern):
                found += self._walk(file, file.path, (), ())
                self._has_walked = True
                continue
            found.append(file)
            is_named = not is_pattern
            if is_named and self._is_excluded(file, os.path.dirname(file.path)):
                warn(f"{name} is read in spite of exclude (--exclude), because it was named.")
        files = self._keep(found, self._why_not_again)
        return Match(name, files, is_named, is_pattern) if files or not found else None

    def _why_not_again(self, file: File) -> str | None:
        is_seen = file.identity in self._seen
        self._seen.add(file.identity)
        return "files that were given twice" if is_seen else None

    def _is_excluded(self, file: File, root: str) -> bool:
        """A pattern matches a name at any depth, or a path: from the folder that was given, or as it was typed."""
        if not len(self._excluded):
            return file.identity in self._paths
        path = file.path.replace(os.sep, "/") + "/" * file.is_folder
        below = path.removeprefix(root.replace(os.sep, "/").removeprefix("./").rstrip("/") + "/")
        is_matched = self._excluded.match_file(below) or self._excluded_as_typed.match_file(path)
        return is_matched or file.identity in self._paths

    def _sift(self, files: Collection[File], root: str, ignores: _Ignores) -> list[File]:
        """The files and folders that nothing in their paths rules out."""
        ours = _saved_by_us(files)

        def why_not(file: File) -> str | None:
            if is_litter(file.base_name):
                return _HIDDEN
            if file.identity in self._output_folders or self._is_excluded(file, root):
                return _EXCLUDED
            if _is_ignored(file, ignores):
                return _IGNORED
            # A pipe would wait for ever.
            if file.size is None and not file.is_folder:
                return "links in archives" if file.archive else "broken links and special files"
            return OURS if file in ours else None

        # An output folder that has only just been made is not worth a mention.
        new = [file for file in files if file.identity in self._output_folders and _is_empty(file)]
        return self._keep((file for file in files if file not in new), why_not)

    def _walk(self, folder: File, root: str, ignores: _Ignores, above: tuple[object, ...]) -> list[File]:
        """The files at any depth. `above` has the folders that led here, so that links cannot lead in a circle."""
        if not folder.is_folder:
            return sorted(self._walk(folder.as_folder(), root, (), above), key=lambda file: file.index)
        listed = folder.children()
        children = {child.base_name: child for child in listed}
        # An archive often wraps its content in one folder.
        if folder.archive and not above and len(listed) == 1 and listed[0].is_folder:
            return self._walk(listed[0], root, ignores, above)
        if folder.base_name.startswith("datasets--") and "snapshots" in children:
            return self._walk(_snapshot(folder, children), root, ignores, above)
        _check_finished(folder.name, UNFINISHED in children)
        if (rules := children.get(".gitignore")) and rules.size:
            lines = _valid(rules.read().decode("utf-8-sig", "replace").splitlines())
            ignores = (*ignores, (len(rules.path) - len(".gitignore"), GitIgnoreSpec.from_lines(lines)))
        files = []
        for child in self._sift(listed, root, ignores):
            if not child.is_folder and not _is_archive(child, is_named=False):
                files.append(child)
            elif child.identity not in (*above, folder.identity):
                files += self._walk(child, root, ignores, (*above, folder.identity))
        # Splits are sought in what was given, and in any dataset within it.
        is_saved = not SAVED.isdisjoint(children)
        card = None if is_saved else read_card(folder, children)
        if above and card is None and not is_saved:
            return files
        split, config = (None, None) if above else (self._split, self._config)
        return self._keep(files, outside_the_split(folder, children, files, card, split, config))


def _valid(patterns: Iterable[str]) -> Iterator[str]:
    """git passes over the others."""
    for pattern in patterns:
        with suppress(ValueError, re.error):
            GitIgnoreSpec.from_lines([pattern])
            yield pattern


def _is_ignored(file: File, ignores: _Ignores) -> bool:
    """The nearest .gitignore that speaks of it decides."""
    for start, rules in reversed(ignores):
        verdict = rules.check_file(file.path[start:] + "/" * file.is_folder).include
        if verdict is not None:
            return verdict
    return False


def _is_empty(folder: File) -> bool:
    return all(is_litter(child.base_name) for child in folder.children())


def _is_archive(file: File, is_named: bool) -> bool:
    """Many zip files are no archives, so those are known by their names. A tar need not be, if nothing else fits."""
    has_name = ARCHIVE_NAME.fullmatch(file.base_name) is not None
    is_only_compressed = file.unpacked_name != file.base_name and not file.suffix
    if file.archive or not file.size or not (has_name or is_named or is_only_compressed):
        return False
    head = next(file.chunks(file.open), b"")
    return not LFS_POINTER.match(head) if has_name else TAR.match(head) is not None


def _saved_by_us(files: Collection[File]) -> set[File]:
    """Those that belong to a tokenizer, a model or a folder of ids, as other files among them show."""
    artifacts = {os.path.dirname(file.path) for file in files if file.base_name == MANIFEST_FILE}
    folders_of_ids = {os.path.dirname(file.path) for file in files if _INDEX_OF_IDS.fullmatch(file.base_name)}
    ours = set()
    for file in files if artifacts or folders_of_ids else ():
        folder, name = os.path.dirname(file.path), file.base_name
        if folder in artifacts and (name in ARTIFACT_FILES or (name == README and not is_edited(file.read()))):
            ours.add(file)
        # A glob lists what is in "meta" beside the shards.
        if _BESIDE_IDS.fullmatch(name) and re.sub(r"[/\\]?\bmeta$", "", folder) in folders_of_ids:
            ours.add(file)
    return ours


def _check_finished(folder: str, has_mark: bool) -> None:
    if has_mark:
        raise ByteSpanError(
            f"{folder or '.'} is only partly scored or tokenized. Run the same command again to finish it."
        )


def _snapshot(folder: File, children: dict[str, File]) -> File:
    """The Hub's cache holds each file once as a blob, and again in each revision that has it."""
    snapshots = {each.base_name: each for each in children["snapshots"].children()}
    references = children["refs"].children() if "refs" in children else []
    wanted = [each.read().decode(errors="replace").strip() for each in references if each.base_name == "main"]
    chosen = [snapshots[name] for name in wanted if name in snapshots] or list(snapshots.values())
    if len(chosen) != 1:
        raise ByteSpanError(f"{folder.name} holds {len(chosen)} revisions. Give one folder of its snapshots.")
    return chosen[0]
