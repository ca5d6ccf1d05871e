"""A long document as several rows, cut where no pattern's pre-tokens change."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from .corpus import TABLE_BYTES, Columns, Corpus, Rows, text_buffers, text_table

# Cuts are sought in windows of so many characters, so they depend on nothing but the text.
_WINDOW = 1 << 14
# Places where every preset's pattern ends a pre-token, best first. A section that starts with a space is also unchanged
# by `add_prefix_space`. Some patterns join a line end to the punctuation before it.
_CUTS = [re.compile(pattern) for pattern in (r"(?<=\S) ", r"(?<=[^\W_])[\t\r\n]", r"(?<=[^\W_])[,.;，。、；।။។]")]
# Text with no such place, such as a genome, is cut after this much. A row is left whole up to this size.
_LONGEST = 4 * TABLE_BYTES


def number_of(document: np.ndarray) -> int:
    """The number of a document of over `TABLE_BYTES`. It is a hash of its start, so its copies have it too."""
    return 1 + int.from_bytes(hashlib.sha256(document[:TABLE_BYTES].data).digest()[:7], "little")


def sections(chunks: Iterable[bytes | np.ndarray]) -> Iterator[tuple[np.ndarray, int]]:
    """A document's UTF-8 in parts of about `TABLE_BYTES`, each with its entry for `Rows.documents`."""
    held: np.ndarray = np.empty(0, np.uint8)
    characters = number = 0
    for chunk in chain(chunks, [None]):
        if chunk is not None:
            new = np.frombuffer(chunk, np.uint8)
            held = np.concatenate([held, new]) if len(held) else new
        while len(held) > TABLE_BYTES:
            number = number or number_of(held)
            cut = _find_cut(held, characters, is_all=chunk is None)
            if cut is None:
                break
            yield held[: cut[0]], number
            held, characters, number = held[cut[0] :], cut[1], -abs(number)
    yield held, number


def _find_cut(text: np.ndarray, characters: int, is_all: bool) -> tuple[int, int] | None:
    """The first place after `TABLE_BYTES`, in bytes and in the document's characters. None if more text is needed."""

    def characters_at(position: int, count: int) -> str:
        return str(text[position : position + 4 * count].data, "utf-8", "surrogateescape")[:count]

    position = TABLE_BYTES
    while position < TABLE_BYTES + 3 and _continues_a_character(text[position : position + 1]):
        position += 1
    characters += position - _continues_a_character(text[:position])
    window, place = characters_at(position, -characters % _WINDOW), None
    while True:
        passed = window[:place]
        position, characters = position + len(passed.encode(errors="surrogateescape")), characters + len(passed)
        if place is not None:
            return position, characters
        if position >= len(text) or (not is_all and position + 4 * _WINDOW > len(text)):
            return None
        window = characters_at(position, _WINDOW)
        place = _cut_in(window, must_cut=position >= _LONGEST)


def _continues_a_character(text: np.ndarray) -> int:
    """How many of these bytes do. As signed numbers, they are the lowest."""
    return int(np.count_nonzero(text.view(np.int8) < -0x40))


def _cut_in(window: str, must_cut: bool) -> int | None:
    # On a long run of letters, the first test is far quicker than the patterns.
    for pattern in () if window.isalnum() else _CUTS:
        if found := pattern.search(window):
            return found.start()
    return 0 if must_cut else None


def cut(corpus: Corpus) -> Corpus:
    """The same text with its very long rows in sections, so that later stages need little memory."""

    def read(columns: Columns) -> Iterator[Rows]:
        for rows in corpus.read(columns):
            data, offsets = text_buffers(rows)
            done = 0
            for row in np.flatnonzero((np.diff(offsets) > _LONGEST) & (rows.numbers == 0)).tolist():
                yield rows.slice(done, row)
                one, done = rows.slice(row, row + 1), row + 1
                for section, number in sections([data[offsets[row] : offsets[row + 1]]]):
                    table = one.table.set_column(one.table.column_names.index("text"), "text", text_table([section])[0])
                    yield replace(one, table=table, documents=np.array([number]))
            yield replace(rows.slice(done, len(offsets) - 1), input_bytes=rows.input_bytes) if done else rows

    return replace(corpus, reader=read)
