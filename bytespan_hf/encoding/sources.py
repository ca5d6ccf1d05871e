"""What is to be tokenized: runs of documents of one kind, and a look at their first rows for what would go wrong."""

import fnmatch
import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, groupby, tee
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..core.errors import ByteSpanError
from ..core.output import printable
from ..corpus import Corpus, Rows, as_corpus
from ..corpus.corpus import grouped
from ..corpus.fields import (
    OPTION,
    TEXT_NAMES,
    TURN_KEYS,
    NoTextError,
    dotted,
    is_turn,
    named_fields,
    require_text,
    unread_text,
)
from ..corpus.files.data_file import DataFile
from ..corpus.files.file import STDIN, File
from ..corpus.files.reader import OpenFiles, open_files
from ..corpus.formats import FORMATS
from ..corpus.objects import is_by_label
from ..corpus.origin import Origin
from ..corpus.reading import PassLog
from ..corpus.records import to_python
from ..corpus.sections import cut
from .chats import EXTRAS, PAIR, chats_of
from .documents import DocumentEncoder
from .texts import Texts, texts_of

Opened = TypeVar("Opened")
# Fields that describe a document, and fields that are a part of an exercise, however little they hold.
_METADATA = re.compile(
    r"(^|[._ ])(meta\w*|title|headline|name|authors?|url|uri|id|date|timestamp|source|license|licence|path|file|dump|"
    r"language|lang|tags?|keywords?|categor\w+|topics?|labels?|headers?)($|[._ ])"
)
_TASK = ("instruction", "input", "output", "question", "answer", "response", "context", "system", *PAIR)
# So large a share of the text may be passed over beside a field with a usual name, or beside one that was guessed.
_SHARE_BESIDE_TEXT, _SHARE_BESIDE_A_GUESS = 0.2, 0.01
_CHAT_COLUMNS = ("messages", "conversations", "conversation")
_FIRST_ROWS, _MOST_SOURCES = 100, 100


@dataclass(frozen=True)
class Source:
    name: str
    corpus: Corpus
    # The fields that are read, and the columns with others, which the user may have overlooked.
    fields: tuple[str, ...] = ()
    unread_columns: tuple[str, ...] = ()
    # `PAIR`, or the column of turns, in lower case.
    chat_columns: tuple[str, ...] = ()
    is_plain: bool = False

    @classmethod
    def of(cls, name: str, corpus: Corpus, wanted: Sequence[str]) -> "Source":
        """For records. `wanted` are the fields that the user named."""
        require_text(corpus.columns)
        account, columns = corpus.origin().reading, {column.strip().lower() for column in corpus.columns}
        fields, unread = account.get("fields", ["text"]), account.get("unread_fields", [])
        chat_columns = () if any("." in field for field in wanted) else _chat_columns(fields, unread, columns, wanted)
        suspects = [field + "." for field in unread if not wanted and not _METADATA.search(field.lower())]
        used = (*chat_columns, *EXTRAS) if chat_columns else ()
        others = [each for each in corpus.columns if any(field.startswith(each + ".") for field in suspects)]
        others = [each for each in others if each.lower() not in used]
        return cls(name, corpus, tuple(fields), tuple(others), chat_columns)

    def without_corpus(self) -> "Source":
        return replace(self, corpus=Corpus([], lambda _: iter(())))

    def checked(self, encoder: DocumentEncoder, asks_about_frames: bool) -> "Source":
        """Look at the first rows. What can be read only once keeps them for the pass."""
        tables = self.corpus.read(None if self.chat_columns else ["text", *self.unread_columns])
        first = next(tables, None)
        if first is None:
            return self
        if self.unread_columns:
            self._check_nothing_is_passed_over(to_python(first.table[:_FIRST_ROWS], ["text", *self.unread_columns]))
        texts = next(self.texts([first.slice(0, _FIRST_ROWS)], encoder), None)
        if texts and texts.are_chats:
            encoder.chats.check_has_replies(list(map(texts.piece, range(len(texts)))))
        if texts and asks_about_frames:
            self._check_is_not_framed(texts, tuple(encoder.engine.special_ids))
        if self.corpus.repeatable:
            return self
        return replace(self, corpus=replace(self.corpus, reader=lambda _: chain([first], tables)))

    def _check_nothing_is_passed_over(self, records: Sequence[Mapping[str, Any]]) -> None:
        read, sizes = "\n".join(record["text"] or "" for record in records), Counter[str]()
        for field, text in unread_text(records, [("text",)]):
            (name,) = dotted([field])
            is_sentence = text.count(" ") > 2 or not text.isascii() or name.lower() in _TASK
            if is_sentence and text.strip() not in read and not _METADATA.search(name.lower()):
                sizes[name] += len(text)
        is_usual = self.fields[:1] and self.fields[0].partition(".")[0].lower() in TEXT_NAMES
        share = _SHARE_BESIDE_TEXT if is_usual else _SHARE_BESIDE_A_GUESS
        if sizes.total() > share * len(read) or any(name.lower() in _TASK for name in sizes):
            raise ByteSpanError(
                printable(
                    f"{self.name} has text in {', '.join(map(repr, sizes))}, which would be left out, since only "
                    f"{', '.join(map(repr, self.fields))} is read. Name each field to read, in order, with {OPTION}. "
                    'For a loss on the answers alone, make them "prompt" and "completion", or "messages".'
                )
            )

    def _check_is_not_framed(self, texts: Texts, names: tuple[str, ...]) -> None:
        documents = [texts.piece(index).decode() for index in range(len(texts))]
        if texts.are_chats:
            pairs = [pair for pair in map(json.loads, documents) if isinstance(pair.get("prompt"), str)]
            documents = [pair["prompt"] + pair["completion"] for pair in pairs]
        framed = sum(text.lstrip().startswith(names) or text.rstrip().endswith(names) for text in documents)
        if 2 * framed > len(documents):
            raise ByteSpanError(
                f"Most of the first documents of {self.name} start or end with a special token's name. If such names "
                "stand for the tokens, give split_special_tokens=False (--no-split-special-tokens): each document "
                "still gets only one EOS. If they are text, give split_special_tokens=True (--split-special-tokens)."
            )

    def read(self) -> Iterator[Rows]:
        return self.corpus.read(None if self.chat_columns else ["text"])

    def texts(self, tables: Iterable[Rows], encoder: DocumentEncoder) -> Iterator[Texts]:
        found: Iterator[Texts]
        if self.chat_columns:
            found = (chats_of(rows, self.chat_columns, self.fields[0]) for rows in tables)
        else:
            sections = cut(Corpus(["text"], lambda _: iter(tables))).read()
            found = texts_of(sections, encoder.encoding, encoder.separators if self.is_plain else (), encoder.frames)
        return (replace(texts, source=self.name, are_chats=bool(self.chat_columns)) for texts in found if len(texts))


class Input(NamedTuple):
    sources: list[Source]
    # Its account of the reading is whole only after the pass.
    origin: Callable[[], Origin]


def _chat_columns(read: list[str], unread: list[str], columns: set[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """From the fields that the reader has taken for the text, and the others."""
    roots = {field.partition(".")[0].strip().lower() for field in read}
    has_roles = roots <= set(_CHAT_COLUMNS) or any(field.endswith((".role", ".from")) for field in unread)
    if roots == set(PAIR) or (not wanted and roots < set(PAIR) <= columns | roots):
        return PAIR
    if len(roots) == 1 and has_roles and all(field.partition(".")[2].endswith(TURN_KEYS) for field in read):
        return tuple(roots)
    return tuple(name for name in _CHAT_COLUMNS if name in columns and not wanted and roots <= set(EXTRAS))[:1]


def _opened(open_with: Callable[[Sequence[str]], Opened], wanted: Sequence[str], may_retry: bool = True) -> Opened:
    """To the reader, a completion is not clearly the text beside its prompt, nor are turns beside long tools."""
    try:
        return open_with(wanted)
    except NoTextError as error:
        found = [columns for columns in [*zip(_CHAT_COLUMNS), PAIR] if set(columns) <= set(error.columns)]
        if found and may_retry and not wanted:
            with suppress(NoTextError):
                return open_with(found[0])
        raise


def _source_of(name: str, open_with: Callable[[Sequence[str]], Corpus], wanted: Sequence[str]) -> Source:
    source = Source.of(name, _opened(open_with, wanted), wanted)
    # Unless a chat's column is named, the reader warns that its tools are passed over.
    return Source.of(name, open_with(source.chat_columns), ()) if source.chat_columns and not wanted else source


def _kept_exactly(row: Any) -> Any:
    """A chat's tools and calls as JSON. Arrow would reorder their keys, and turn 1 into 1.0 if another row has 1.5."""
    if not isinstance(row, dict):
        return row
    chats = {key: turns for key, turns in row.items() if isinstance(turns, list) and any(map(is_turn, turns))}
    nested = [key for key in EXTRAS if chats and isinstance(row.get(key), list | dict)]
    for key, turns in chats.items():
        if any(isinstance(value, list | dict) for turn in turns if isinstance(turn, dict) for value in turn.values()):
            nested.append(key)
    return row | {key: json.dumps(row[key], default=str) for key in nested}


class _FileOfChats(DataFile):
    def parts(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        for part in super().parts(*arguments, **options):
            yield [(line, _kept_exactly(row)) for line, row in part] if isinstance(part, list) else part


def input_of_paths(files: Any, threads: int, options: Any) -> Input:
    """`options` are those of `read_files`."""
    paths = list(files) if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    names = [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]
    local = [File.at(os.path.expanduser(name)) for name in names]
    local = [file for file in local if file.path == STDIN or (os.path.exists(file.path) and not file.is_folder)]
    # Files have no splits to choose from, so that option only names the shards.
    options = options | {"split": None} if len(local) == len(names) else options
    wanted = named_fields(options.get("text_column"))
    open_with = cache(lambda fields: open_files(paths, **options | {"text_column": fields or None}))
    found = _opened(open_with, wanted, may_retry=all(file.size is not None for file in local))
    if found.from_hub:
        source = _source_of(names[0], lambda fields: open_with(fields).corpus(), wanted)
        return Input([source], source.corpus.origin)
    return _input_of_files(found, names, threads, wanted)


def _input_of_files(found: OpenFiles, paths: Sequence[str], threads: int, wanted: Sequence[str]) -> Input:
    """A source for each path and kind of file."""
    sources, logs, name_of = [], [], _naming(paths)

    def kind(file: DataFile) -> tuple[Any, ...]:
        account = file.columns.text.account if file.columns.text else None
        return name_of(file.file.archive or file.file), FORMATS[file.format].is_document, account

    for (name, is_plain, _), run in groupby((file for file in found.files if file.columns.stored), kind):
        files, log = list(run), PassLog(found.reading.fresh(), warns=False)
        corpus = found.of(files).corpus(threads, log)
        source = Source(name, corpus, is_plain=True) if is_plain else Source.of(name, corpus, wanted)
        if source.chat_columns:
            files = [_FileOfChats(**vars(file)) for file in files]
            source = replace(source, corpus=found.of(files).corpus(threads, log))
        sources.append(source)
        logs.append(log)

    def origin() -> Origin:
        whole = PassLog(found.reading)
        for source, log in zip(sources, logs, strict=True):
            # The reader's findings about a chat are about its turns' text alone.
            if source.chat_columns:
                log.latest.sizes.clear()
            whole.latest.add(log.latest)
        whole.finish()
        return found.corpus(log=whole).origin()

    return Input(sources, origin)


def _naming(paths: Sequence[str]) -> Callable[[File], str]:
    """What gives the first of these paths that leads to a file."""
    if len(paths) == 1 or len(paths) > _MOST_SOURCES:
        only = File(paths[0]).name if len(paths) == 1 else "the files"
        return lambda file: only
    patterns = {}
    for path in paths:
        whole = os.path.abspath(os.path.expanduser(path)) + os.sep
        as_glob = fnmatch.translate(whole.replace("**" + os.sep, "*") + "*")
        patterns[File(path).name] = re.compile(f"{re.escape(whole)}|{as_glob}")

    def name_of(file: File) -> str:
        whole = os.path.abspath(file.path) + os.sep
        return next((name for name, pattern in patterns.items() if pattern.match(whole)), "other files")

    return name_of


def input_of_data(data: Any, wanted: Sequence[str], errors: str, threads: int, name: str = "the data") -> Input:
    """A source for each group."""
    if is_by_label(data):
        if all(isinstance(each, list | tuple | np.ndarray) for each in data.values()):
            # It refuses the columns of a table.
            with suppress(NoTextError):
                as_corpus(data, wanted, errors)
        groups = {str(label): input_of_data(each, wanted, errors, threads, str(label)) for label, each in data.items()}
        origins = {label: Corpus([], lambda _: iter(()), group.origin) for label, group in groups.items()}
        return Input([source for group in groups.values() for source in group.sources], grouped(origins).origin)
    if isinstance(data, Corpus):
        # What `read_files` gave still knows its files.
        files = getattr(as_corpus(data, wanted, errors).parts, "__self__", None)
        if isinstance(files, OpenFiles):
            return _input_of_files(files, [name], threads, files.files[0].options.wanted)
        return Input([Source.of(name, data, wanted)], data.origin)
    if isinstance(data, list | tuple) and data and isinstance(data[0], dict):
        data = list(map(_kept_exactly, data))
    # Each look at a stream must start where the first one did.
    copies = list(tee(map(_kept_exactly, data), 3)) if isinstance(data, Iterator) else [data] * 3
    source = _source_of(name, lambda fields: as_corpus(copies.pop(), fields, errors), wanted)
    copies.clear()
    return Input([source], source.corpus.origin)
