"""What is to be tokenized: runs of documents of one kind, and a look at their first rows for what would go wrong."""

import fnmatch
import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby, tee
from typing import Any, TypeVar

from ..core.errors import ByteSpanError
from ..core.output import printable
from ..corpus import Corpus, Rows, TextColumn, as_corpus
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
from ..corpus.files.file import File
from ..corpus.files.reader import OpenFiles
from ..corpus.formats import FORMATS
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
        return cls(
            name, corpus, tuple(fields), tuple(each for each in others if each.lower() not in used), chat_columns
        )

    def without_corpus(self) -> "Source":
        return replace(self, corpus=Corpus([], lambda _: iter(())))

    def checked(self, encoder: DocumentEncoder, asks_about_frames: bool) -> "Source":
        """Look at the first rows. What can be read only once keeps them for the pass."""
        tables = self.corpus.read(None if self.chat_columns else ["text", *self.unread_columns])
        first = next(tables, None)
        if first is None:
            return self
        self._check_nothing_is_passed_over(to_python(first.table[:_FIRST_ROWS], ["text", *self.unread_columns]))
        texts = next(self.texts([first.slice(0, _FIRST_ROWS)], encoder), None)
        if texts and texts.are_chats:
            encoder.chats.check_has_replies(list(map(texts.piece, range(len(texts)))))
        if texts and asks_about_frames:
            self._check_is_not_framed(texts, tuple(encoder.encoding.engine.special_ids))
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


def _chat_columns(read: list[str], unread: list[str], columns: set[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """From the fields that the reader has taken for the text, and the others."""
    roots = {field.partition(".")[0].strip().lower() for field in read}
    has_roles = roots <= set(_CHAT_COLUMNS) or any(field.endswith((".role", ".from")) for field in unread)
    if roots == set(PAIR) or (not wanted and roots < set(PAIR) <= columns | roots):
        return PAIR
    if len(roots) == 1 and has_roles and all(field.partition(".")[2].endswith(TURN_KEYS) for field in read):
        return tuple(roots)
    return tuple(name for name in _CHAT_COLUMNS if name in columns and not wanted and roots <= set(EXTRAS))[:1]


def opened_as_chats(open_with: Callable[[TextColumn], Opened], text_column: TextColumn, may_retry: bool) -> Opened:
    """To the reader, a completion is not clearly the text beside its prompt, nor are turns beside long tools."""
    try:
        return open_with(text_column)
    except NoTextError as error:
        listed = set(re.findall(r"'(\w+)[.']", str(error).lower()))
        for columns in [*([name] for name in _CHAT_COLUMNS), PAIR] if may_retry and not text_column else ():
            with suppress(NoTextError):
                if listed.issuperset(columns):
                    return open_with(columns)
        raise


def _kept_exactly(row: Any) -> Any:
    """A chat's tools and calls as JSON. Arrow would reorder their keys, and turn 1 into 1.0 if another row has 1.5."""

    def is_at_risk(key: str, value: Any) -> bool:
        if not isinstance(value, list) or not any(map(is_turn, value)):
            return key in EXTRAS and isinstance(value, list | dict)
        return any(isinstance(item, list | dict) for turn in value if isinstance(turn, dict) for item in turn.values())

    if not isinstance(row, dict) or not any(
        isinstance(value, list) and any(map(is_turn, value)) for value in row.values()
    ):
        return row
    return {key: json.dumps(value, default=str) if is_at_risk(key, value) else value for key, value in row.items()}


class _FileOfChats(DataFile):
    def parts(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        for part in super().parts(*arguments, **options):
            yield [(line, _kept_exactly(row)) for line, row in part] if isinstance(part, list) else part


def sources_of_files(
    found: OpenFiles, paths: Sequence[str], threads: int, wanted: Sequence[str] | None = None
) -> tuple[list[Source], Callable[[], Origin]]:
    """A source for each path and kind of file, and what gives the account of all of them after the pass."""
    sources, logs = [], []
    name_of = _naming(paths)

    def kind(file: DataFile) -> tuple[Any, ...]:
        account = file.columns.text.account if file.columns.text else None
        return name_of(file.file.archive or file.file), FORMATS[file.format].is_document, account

    for (name, is_plain, _), run in groupby((file for file in found.files if file.columns.stored), kind):
        files, log = list(run), PassLog(found.reading.fresh(), warns=False)
        corpus = found.of(files).corpus(threads, log)
        named = files[0].options.wanted if wanted is None else wanted
        source = Source(name, corpus, is_plain=True) if is_plain else Source.of(name, corpus, named)
        if source.chat_columns:
            source = replace(
                source, corpus=found.of([_FileOfChats(**vars(file)) for file in files]).corpus(threads, log)
            )
        sources.append(source)
        logs.append(log)

    def origin() -> Origin:
        whole = PassLog(found.reading)
        for log in logs:
            whole.latest.add(log.latest)
        whole.finish()
        return found.corpus(log=whole).origin()

    return sources, origin


def _naming(paths: Sequence[str]) -> Callable[[File], str]:
    """What gives the first of these paths that leads to a file."""
    if len(paths) == 1 or not 0 < len(paths) <= _MOST_SOURCES:
        name = File(paths[0]).name if len(paths) == 1 else "the files"
        return lambda file: name
    patterns = {}
    for path in paths:
        whole = os.path.abspath(os.path.expanduser(path))
        as_glob = fnmatch.translate(whole.replace("**" + os.sep, "*") + os.sep + "*")
        patterns[File(path).name] = re.compile(f"{re.escape(whole + os.sep)}|{as_glob}").match
    return lambda file: next(
        (name for name, match in patterns.items() if match(os.path.abspath(file.path) + os.sep)), "other files"
    )


def sources_of_data(
    data: Any, text_column: TextColumn, errors: str, threads: int
) -> tuple[list[Source], Callable[[], Origin]]:
    """A source for each group."""

    def corpus_of(wanted: TextColumn) -> Corpus:
        # A second look at a stream must start where the first one did.
        return as_corpus(streams.pop() if streams else data, wanted, errors)

    if isinstance(data, list | tuple) and data and isinstance(data[0], dict):
        data = list(map(_kept_exactly, data))
    streams = list(tee(map(_kept_exactly, data))) if isinstance(data, Iterator) else []
    has_streams = isinstance(data, Mapping) and any(isinstance(each, Iterator) for each in data.values())
    corpus = opened_as_chats(corpus_of, text_column, may_retry=not has_streams)
    streams.clear()
    sources = []
    for name, own in (corpus.parts() if corpus.groups else {corpus.origin().dataset or "the data": corpus}).items():
        # What `read_files` gave still knows its files.
        files = getattr(own.parts, "__self__", None)
        if isinstance(files, OpenFiles):
            own_sources, origin = sources_of_files(files, [name] if corpus.groups else [], threads)
            sources += own_sources
            if not corpus.groups:
                return sources, origin
        else:
            sources.append(Source.of(name, own, named_fields(text_column)))
    return sources, corpus.origin
