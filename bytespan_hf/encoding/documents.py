"""The ids of whole documents, from pieces that encode apart as they would together.

The reader hands on a long plain file in sections, which end where training loses nothing. Some tokenizers would give
other ids there, so the sections are joined, and cut again at places that are checked.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..core.arrow import number_array, numbers_of
from ..core.jit import offsets_of
from ..corpus import Corpus, Rows, text_buffers
from ..corpus.corpus import Columns, check_document_size
from ..corpus.fields import require_text
from .encoder import Encoder
from .engine import Encoding

# Text that is yet to come could change the pre-tokens this near to the end. None is an eighth as long.
_MARGIN = 1 << 13
_MOST_TRIES = 32


# Flags of a row: it continues the document of the row before, and its document goes on in the next.
CONTINUES, GOES_ON = 1, 2


def with_sections(corpus: Corpus) -> Corpus:
    """The text alone, and its flags as a column, so that a digest covers where the documents end."""
    require_text(corpus.columns)

    def read(columns: Columns) -> Iterator[Rows]:
        tables = (rows for rows in corpus.read(["text"]) if rows.table.num_rows)
        for rows, following in pairwise(chain(tables, [None])):
            assert rows is not None
            continues = np.append(rows.numbers < 0, following is not None and following.numbers[0] < 0)
            flags = (CONTINUES * continues[:-1] + GOES_ON * continues[1:]).astype(np.uint8)
            table = pa.Table.from_arrays([rows.table["text"], number_array(flags)], ["text", "sections"])
            yield replace(rows, table=table, documents=None).select(columns)

    return replace(corpus, columns=["text", "sections"], reader=read)


def begins_document(rows: Rows) -> np.ndarray:
    return numbers_of(rows.table["sections"]) & CONTINUES == 0


class Pieces(NamedTuple):
    """Piece `i` is `data[offsets[i]:offsets[i + 1]]`."""

    data: np.ndarray
    offsets: np.ndarray
    # Whether each is the first of its document, and whether it is the last.
    is_first: np.ndarray
    is_last: np.ndarray


class EncodedPieces(NamedTuple):
    ids: np.ndarray
    # Where in the ids documents end.
    document_ends: np.ndarray
    # How often the text named each.
    special_tokens: Counter[str]


class DocumentEncoder:
    """Gives documents their ids, with a BOS and an EOS around each if there are any."""

    def __init__(self, encoder: Encoder, bos_id: int | None, eos_id: int | None, split_special_tokens: bool) -> None:
        self.encoder, self.bos_id, self.eos_id = encoder, bos_id, eos_id
        self.encoding = encoder.encoding(as_text=encoder.special_ids if split_special_tokens else ())
        self.dtype = "uint16" if encoder.n_vocab <= 2**16 else "int32"
        self._is_special = np.isin(np.arange(encoder.n_vocab), list(encoder.special_ids.values()))
        # For the manifest.
        self.description = {
            "tokenizer": encoder.digest,
            "vocab_size": encoder.n_vocab,
            "dtype": self.dtype,
            "bos_token_id": bos_id,
            "eos_token_id": eos_id,
            "split_special_tokens": bool(split_special_tokens),
        }

    def pieces_of(self, tables: Iterable[Rows]) -> Iterator[Pieces]:
        """One result for each table of a `with_sections`. Empty documents are left out."""
        # What has not been handed on of the document under way, and its size when there was last no place to cut.
        held = bytearray()
        searched = 0
        is_first = True
        for rows in tables:
            data, offsets = text_buffers(rows)
            sections = numbers_of(rows.table["sections"])
            if not sections.any():
                offsets = np.unique(offsets)
                every = np.ones(len(offsets) - 1, np.bool_)
                yield Pieces(data, offsets, every, every)
                continue
            texts, firsts, lasts = [], [], []
            for row, is_last in enumerate((sections & GOES_ON == 0).tolist()):
                held += data.data[offsets[row] : offsets[row + 1]]
                check_document_size(len(held), f"{rows.file}, in which the tokenizer leaves no place to cut")
                cut = len(held) if is_last else 0
                # Waiting for twice as much keeps the time linear.
                if not is_last and len(held) >= 2 * searched:
                    cut = _safe_cut(bytes(held), self.encoding)
                    searched = 0 if cut else len(held)
                if cut:
                    texts.append(held[:cut])
                    firsts.append(is_first)
                    lasts.append(is_last)
                    del held[:cut]
                    searched, is_first = 0, is_last
            joined = np.frombuffer(b"".join(texts), np.uint8)
            sizes = np.array([len(text) for text in texts], np.int64)
            yield Pieces(joined, offsets_of(sizes), np.array(firsts, np.bool_), np.array(lasts, np.bool_))

    def encode(self, pieces: Pieces) -> EncodedPieces:
        ids, offsets = self.encoding.encode_buffers(pieces.data, pieces.offsets)
        named = zip(*np.unique(ids[self._is_special.take(ids)], return_counts=True), strict=True)
        special_tokens = Counter({self.encoder.decode([index]): int(count) for index, count in named})
        ids = ids.astype(np.dtype(self.dtype).newbyteorder("<"))
        for index, chosen, side in ((self.bos_id, pieces.is_first, 0), (self.eos_id, pieces.is_last, 1)):
            if index is not None:
                ids = np.insert(ids, offsets[np.flatnonzero(chosen) + side], index)
                offsets = offsets + offsets_of(chosen)
        return EncodedPieces(ids, offsets[1:][pieces.is_last], special_tokens)


def _safe_cut(text: bytes, encoding: Encoding) -> int:
    """A late place at which the start of a document encodes as its two parts do, or 0 if none is found."""

    def ids(start: int, end: int | None = None) -> np.ndarray:
        return encoding.encode_bytes([text[start:end]]).ids

    starts, are_exact = encoding.pretoken_starts(text)
    starts = starts[: starts.searchsorted(len(text) - _MARGIN)]
    first = int(starts.searchsorted(len(text) - 2 * _MARGIN))
    places = starts[max(first, 1) :].tolist()
    # Text that starts with a space is not changed by `add_prefix_space`.
    places.sort(key=lambda place: text[place] != ord(" "))
    # From a true start of a pre-token on, what comes before it does not matter.
    earlier = starts[: starts.searchsorted(len(text) - 3 * _MARGIN)]
    origin = int(earlier[-1]) if are_exact and len(earlier) else 0
    whole = ids(origin) if places else np.empty(0)
    for place in places[:_MOST_TRIES]:
        after = ids(place)
        count = len(whole) - len(after)
        if count >= 0 and np.array_equal(whole[count:], after) and np.array_equal(whole[:count], ids(origin, place)):
            return int(place)
    return 0
