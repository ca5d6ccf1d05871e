"""What the user typed becomes a list of files to read, and an account of those that are left out."""

import glob
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from pathspec import GitIgnoreSpec

from ...cards.manifest import MANIFEST_FILE
from ...cards.readme import README, is_edited
from ...core.errors import ByteSpanError, warn
from ...core.inputs import ARTIFACT_FILES, outputs
from ...core.paths import PathLike, similar_path
from ...core.shard_folder import UNFINISHED, is_litter
from ..formats import is_named_as_data
from ..reading import Reading
from .file import ARCHIVE_NAME, STDIN, File
from .splits import NOT_DATA, NOT_TEXT, SAVED, describes, outside_the_split, read_card

_IDS = re.compile(r".*-\d{6}\.(bin|idx|mask)|manifest\.json")
BINARY, IGNORED, OURS = "binary files", "what .gitignore names", "files that bytespan saved"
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
        return list(
            map(File.at, sorted(set(glob.glob(path, recursive=True)), key=lambda each: each.split(os.sep)))
        ), True
    meant = similar_path(path)
    advice = f"Did you mean {meant!r}?" if meant else "Check the path. A Hub dataset is given alone, as owner/name."
    raise ByteSpanError(f"There is no file or folder {place.name!r}. {advice}")


class Finder:
    """Lists folders. A string in `exclude` is a pattern, and a path object is that very file or folder."""

    def __init__(self, reading: Reading, exclude: Sequence[PathLike], split: str | None, config: str | None) -> None:
        self.reading, self._split, self._config = reading, split, config
        patterns = [
            re.sub(r"^\./|^(?=[#!])", "", each.replace(os.sep, "/")) for each in exclude if isinstance(each, str)
        ]
        self._excluded = GitIgnoreSpec.from_lines(patterns)
        self._excluded_as_typed = GitIgnoreSpec.from_lines(each for each in patterns if "/" in each.rstrip("/"))
        self._paths = {File.at(os.path.expanduser(each)).identity for each in exclude if not isinstance(each, str)}
        self._output_folders = {File.at(path).identity for path in outputs() if os.path.isdir(path)}
        self._seen: set[object] = set()

    def leave_out(self, reason: str, file: File | None = None) -> None:
        """Count a file under this reason. If it may hold text, the check weighs it."""
        self.reading.note({"left_out": {reason: 1}, "examples": {reason: [file.base_name] if file else []}})
        may_be_meant = file and (reason in (NOT_DATA, BINARY) or (reason == IGNORED and is_named_as_data(file)))
        if file and may_be_meant and not describes(file) and not NOT_TEXT.fullmatch(file.base_name):
            # About a tenth of a laid-out document is text, and a sparse member of a tar may claim any size.
            size = (file.size or 0) // (10 if file.suffix in (".pdf", ".doc", ".docx", ".odt", ".epub", ".pptx") else 1)
            self.reading.sizes["file", file.base_name] += min(size, 10 * ((file.archive or file).size or 0))

    def keep(self, files: Iterable[File], why_not: Callable[[File], str | None]) -> list[File]:
        kept = []
        for file in files:
            reason = why_not(file)
            self.leave_out(reason, file) if reason else kept.append(file)
        return kept

    def find(self, paths: Sequence[str]) -> Iterator[Match]:
        resolved = [(path, *_resolve(path)) for path in paths]
        if (self._split or self._config) and not any(file.is_folder for _, files, _ in resolved for file in files):
            option = "split (--split)" if self._config is None else "config_name (--config-name)"
            raise ByteSpanError(
                f"{option} applies to a Hub dataset or a folder, not to files or archives. Leave it out."
            )
        for path, given, is_pattern in resolved:
            name = File(path).name
            if not given:
                raise ByteSpanError(f"No file matches {name!r}. Check the pattern; ** matches any depth of folders.")
            for folder in {os.path.dirname(file.path) for file in given if file.size is not None}:
                _check_finished(folder, os.path.exists(os.path.join(folder, UNFINISHED)))
            if is_pattern:
                # "**" lists folders as well as the files in them.
                given = [file for file in given if not ("**" in path and file.is_folder)] or given
                given = list(self._sift(given, os.path.dirname(re.split(r"[*?[]", os.path.expanduser(path))[0]), ()))
            is_named = not is_pattern and not given[0].is_folder and not _is_archive(given[0], is_named=True)
            if is_named and self._is_excluded(given[0], os.path.dirname(given[0].path)):
                warn(f"{name} is read in spite of exclude (--exclude), because it was named.")
            found = given if is_named else [file for each in given for file in self._expand(each, not is_pattern)]
            files = self.keep(found, lambda file: "files that were given twice" if self._was_seen(file) else None)
            if files or not found:
                yield Match(name, files, is_named, is_pattern)

    def _was_seen(self, file: File) -> bool:
        known = len(self._seen)
        self._seen.add(file.identity)
        return len(self._seen) == known

    def _expand(self, file: File, is_named: bool) -> list[File]:
        if file.is_folder or _is_archive(file, is_named):
            return self._walk(file, file.path, (), (), is_top=True)
        return [file]

    def _is_excluded(self, file: File, root: str) -> bool:
        """A pattern matches a name at any depth, or a path: from the folder that was given, or as it was typed."""
        path = file.path.replace(os.sep, "/") + "/" * file.is_folder
        below = path.removeprefix(root.replace(os.sep, "/").removeprefix("./").rstrip("/") + "/")
        is_matched = len(self._excluded) and (
            self._excluded.match_file(below) or self._excluded_as_typed.match_file(path)
        )
        return bool(is_matched) or file.identity in self._paths

    def _sift(self, files: Collection[File], root: str, ignores: _Ignores) -> Iterator[File]:
        """The files and folders that nothing in their paths rules out."""
        paths = {file.path for file in files}
        for file in files:
            folder = os.path.dirname(file.path)
            verdicts = [spec.check_file(file.path[start:] + "/" * file.is_folder).include for start, spec in ignores]
            if file.identity in self._output_folders:
                if not all(is_litter(child.base_name) for child in file.children()):
                    self.leave_out("excluded files and folders")
            elif is_litter(file.base_name):
                self.leave_out("hidden files and folders")
            elif self._is_excluded(file, root):
                self.leave_out("excluded files and folders")
            elif next((verdict for verdict in reversed(verdicts) if verdict is not None), False):
                self.leave_out(IGNORED, file)
            # A pipe would wait for ever.
            elif file.size is None and not file.is_folder:
                self.leave_out("links in archives" if file.archive else "broken links and special files", file)
            elif _is_saved_by_us(file, lambda name, folder=folder: os.path.join(folder, name) in paths):  # type: ignore[misc]
                self.leave_out(OURS, file)
            else:
                yield file

    def _walk(self, folder: File, root: str, ignores: _Ignores, above: tuple[object, ...], is_top: bool) -> list[File]:
        """The files at any depth. `above` has the folders that led here, so that links cannot lead in a circle."""
        if not folder.is_folder:
            return sorted(self._walk(folder.as_folder(), root, (), above, True), key=lambda file: file.index)
        listed = folder.children()
        children = {child.base_name: child for child in listed}
        if folder.base_name.startswith("datasets--") and "snapshots" in children:
            return self._walk(_snapshot(folder, children), root, ignores, above, is_top)
        _check_finished(folder.name, UNFINISHED in children)
        if ".gitignore" in children and children[".gitignore"].size:
            rules = GitIgnoreSpec.from_lines(children[".gitignore"].read().decode("utf-8-sig", "replace").splitlines())
            ignores = (*ignores, (len(children[".gitignore"].path) - len(".gitignore"), rules))

        files, is_saved = [], not SAVED.isdisjoint(children)
        for child in self._sift(listed, root, ignores):
            if not child.is_folder and not _is_archive(child, is_named=False):
                files.append(child)
            elif child.identity not in (*above, folder.identity):
                files += self._walk(child, root, ignores, (*above, folder.identity), is_top=False)
        card = None if is_saved else read_card(folder, children)
        if not is_top and card is None and not is_saved:
            return files
        wanted = (self._split, self._config) if is_top else (None, None)
        return self.keep(files, outside_the_split(folder, children, files, card, *wanted))


def _is_archive(file: File, is_named: bool) -> bool:
    """Many zip files are no archives, so archives are known by their names. A tar that is named need not be."""
    if file.archive or not file.size:
        return False
    if ARCHIVE_NAME.fullmatch(file.base_name):
        return True
    return is_named and next(file.chunks(file.open), b"")[257:262] == b"ustar"


def _is_saved_by_us(file: File, is_beside: Callable[[str], bool]) -> bool:
    if file.base_name == README:
        return is_beside(MANIFEST_FILE) and not is_edited(file.read())
    if _IDS.fullmatch(file.base_name):
        return is_beside("manifest.json") and any(is_beside(f"{split}-000000.idx") for split in _splits_of_ids(file))
    return file.base_name in ARTIFACT_FILES and is_beside(MANIFEST_FILE)


def _splits_of_ids(file: File) -> list[str]:
    return [file.base_name.rpartition("-")[0], "train", "validation", "test"]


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
