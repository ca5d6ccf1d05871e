"""What is in a vocabulary, and how a corpus uses each token."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, empty_corpus
from ..core.output import atomic_file, plural, printable
from ..core.parallel import ending_threads, imap, thread_count
from ..core.paths import PathLike
from ..core.progress import Progress
from ..corpus import CorpusLike, ErrorHandling, Rows, TextColumn, text_buffers
from ..encoding.encoder import Encoder
from ..encoding.engine import Encoded, encode_with_tokenizers
from ..spans.owners import are_short, owners_of
from ..spans.usage import RARE_USES, WHAT_A_DOCUMENT_IS, first_uses
from ..tokenizer.loading import TokenizerLike
from .report import WIDTH, check_file, display_width, inert, wrapped
from .texts import open_texts
from .vocabulary import Vocabulary

_LONGEST_EXAMPLE = 34
_USES, _DOCUMENTS = 0, 1
# A spreadsheet would take these for a number, a date or a truth value, or would hide the apostrophe.
_NOT_PLAIN_TEXT = re.compile(r"'.*|\s*([.,($€£]?\d[\d\s.,:/%e+)-]*|true|false)\s*", re.IGNORECASE)


class _Token(NamedTuple):
    data: bytes
    # With a byte that is only a part of a character as a lone surrogate.
    text: str
    uses: int
    documents: int


# For each title: which tokens it applies to, and a key that puts the worst examples first.
_FINDINGS: dict[str, tuple[Callable[[_Token], object], Callable[[_Token], Any]]] = {
    "Never used": (lambda t: not t.uses, lambda t: -len(t.data)),
    f"Used, but under {RARE_USES} times": (lambda t: 0 < t.uses < RARE_USES, lambda t: (t.uses, -len(t.data))),
    "Used, but in under 3 documents": (
        lambda t: 0 < t.documents < 3,
        lambda t: (t.documents, -t.uses * sum(map(str.isalnum, t.text))),
    ),
    "Over 32 characters long": (lambda t: len(t.text) > 32, lambda t: -len(t.text)),
    "With a part of a character": (lambda t: re.search("[\udc80-\udcff]", t.text), lambda t: (-len(t.data), -t.uses)),
    "With 4 or more digits in a row": (
        lambda t: re.search(r"\d{4}", t.text),
        lambda t: (-sum(map(str.isdigit, t.text)), -t.uses),
    ),
}


@dataclass(frozen=True, repr=False)
class Audit:
    """It prints as a summary.

    Attributes:
        table: A row for each id, with "id", "token" as the file spells it, "text", "uses" and "documents".
        documents, tokens: The size of the corpus.
    """

    table: pa.Table
    documents: int
    tokens: int
    _summary: str

    def __repr__(self) -> str:
        return self._summary

    def save(self, path: PathLike) -> None:
        """Write the table as Parquet, or as CSV for a spreadsheet. Only Parquet holds every string exactly."""
        import pyarrow.parquet as pq

        check_table_path(path)
        with atomic_file(path) as new:
            if Path(path).suffix.lower() == ".parquet":
                pq.write_table(self.table, new)
                return
            # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
            with open(new, "w", encoding="utf-8-sig", newline="") as file:
                writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
                writer.writerow(self.table.column_names)
                for row in self.table.to_pylist():
                    writer.writerow(_as_cell(cell) if isinstance(cell, str) else cell for cell in row.values())


def _as_cell(text: str) -> str:
    shown = printable(text)
    return "'" + shown if _NOT_PLAIN_TEXT.fullmatch(shown) else inert(shown)


def check_table_path(path: PathLike) -> None:
    """Refuse a path that an audit's `save` could not write, before the work starts."""
    check_file(path, ".parquet", ".csv")


@ending_threads()
def audit(
    tokenizer: TokenizerLike,
    texts: CorpusLike,
    *,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    show_progress: bool = False,
    num_threads: int | None = None,
) -> Audit:
    """Find the tokens that a model would hardly learn, that may hold private strings, or that look odd.

    Args:
        tokenizer: Any fast tokenizer, or its folder, its tokenizer.json or its Hub name.
        texts: The tokenizer's training text, or the model's. Files are given as `read_files(paths)`.
        text_column, errors: As in `read_files`.
        show_progress: True shows a bar.
        num_threads: By default, one for each core.

    Returns:
        A result that prints as a summary. Its `table` is Arrow, with a row for each id, and `save(path)` writes that.

    Raises:
        ByteSpanError: If the tokenizer cannot be loaded, or there is no text.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> bpe = train_baselines(["a rose is a rose"], 600)["BPE"]
    >>> audit(bpe, ["a rose, a rose", "one rose"]).table.to_pylist()[bpe.token_to_id("Ġrose")]  # doctest: +ELLIPSIS
    {'id': ..., 'token': 'Ġrose', 'text': ' rose', 'uses': 3, 'documents': 2}
    """
    threads = thread_count(num_threads)
    vocabulary = Vocabulary(tokenizer)
    encode = _encoding_function(vocabulary.tokenizer)
    source = open_texts(texts, text_column, errors)

    def encoded(rows: Rows) -> tuple[Rows, Encoded, np.ndarray, np.ndarray]:
        data, offsets = text_buffers(rows)
        ids = encode(data, offsets)
        return rows, ids, np.bincount(ids.ids, minlength=vocabulary.id_limit), owners_of(data, offsets, rows.numbers)

    total, last_document = np.zeros((2, vocabulary.id_limit), np.int64), np.full(vocabulary.id_limit, -1)
    numbers = _DocumentNumbers()
    with Progress.shown(show_progress).stage("Auditing", source.size) as advance:
        for rows, ids_of_rows, uses, owners in imap(encoded, source.read(["text"]), threads):
            firsts, _ = first_uses(ids_of_rows, numbers.of(rows, owners), last_document)
            total[_USES] += uses
            total[_DOCUMENTS] += np.bincount(firsts, minlength=vocabulary.id_limit)
            advance(rows.input_bytes)
    documents = numbers.count
    if not documents:
        raise empty_corpus("There is no text to audit the tokenizer on")

    ids = sorted(set(vocabulary.ids.values()))
    table = pa.table(
        {
            "id": ids,
            "token": list(map(vocabulary.tokenizer.id_to_token, ids)),
            "text": [data.decode(errors="backslashreplace") for data in vocabulary.text_of_id[ids]],
            "uses": total[_USES, ids],
            "documents": total[_DOCUMENTS, ids],
        }
    )
    lines = [*source.origin().describe(), *_summary(vocabulary, total, documents)]
    return Audit(table, documents, int(total[_USES].sum()), "\n".join(lines))


class _DocumentNumbers:
    """Numbers documents as they come. A copy of an earlier one gets -1."""

    def __init__(self) -> None:
        self.count, self._current = 0, -1
        self._seen = set[int]()

    def of(self, rows: Rows, owners: np.ndarray) -> np.ndarray:
        sizes = np.diff(text_buffers(rows)[1])
        begins = (sizes > 0) & (rows.numbers >= 0)
        is_new = begins.copy()
        for row in np.flatnonzero(begins & ~are_short(owners)).tolist():
            # An owner alone has too few bits to tell millions of documents apart.
            identity = int(sizes[row]) << 32 | int(owners[row])
            is_new[row] = identity not in self._seen
            self._seen.add(identity)
        firsts = np.append(self._current, np.where(is_new, self.count + np.cumsum(is_new), -1)[begins])
        self.count, self._current = self.count + int(is_new.sum()), int(firsts[-1])
        return firsts[np.cumsum(begins)]


def _encoding_function(tokenizer: Tokenizer) -> Callable[[np.ndarray, np.ndarray], Encoded]:
    try:
        return Encoder(tokenizer).encoding(as_text=()).encode_buffers
    except ByteSpanError:  # It is not one of ours.
        return lambda data, offsets: encode_with_tokenizers(tokenizer, data, offsets, np.arange(len(offsets) - 1))


def _summary(vocabulary: Vocabulary, usage: np.ndarray, documents: int) -> Iterator[str]:
    tokens = []
    for index, data in vocabulary.ordinary().items():
        if len(data) > 1:
            tokens.append(_Token(data, data.decode(errors="surrogateescape"), *usage[:, index].tolist()))
    size = f"The corpus has {plural(int(usage[_USES].sum()), 'token')} in {plural(documents, 'document')}."
    kinds = (
        f"Of the vocabulary's {vocabulary.size:,} tokens, {len(tokens):,} are neither added tokens nor single bytes:"
    )
    yield wrapped([f"{size} {kinds}"]) + "\n"
    for title, (applies, worst_first) in _FINDINGS.items():
        found = sorted(filter(applies, tokens), key=worst_first)
        yield f"{title}: {len(found):,} ({len(found) / max(len(tokens), 1):.1%})"
        if found:
            yield _line_of_examples(found)
    yield "\n" + WHAT_A_DOCUMENT_IS


def _line_of_examples(tokens: list[_Token]) -> str:
    line = " "
    for token in tokens[:WIDTH]:
        shown = printable(token.data.decode(errors="backslashreplace"))
        while display_width(shown) > _LONGEST_EXAMPLE:
            shown = shown.removesuffix("…")[:-1] + "…"
        if f'"{shown}"' in line:
            continue
        if display_width(f'{line} "{shown}"') > WIDTH:
            break
        line += f' "{shown}"'
    return line
