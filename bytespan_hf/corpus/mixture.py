"""How much each part of a corpus counts: sources as groups, the same content in each group, and weights for rows."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, warn
from ..core.jit import hash_ranges
from ..tokenizer.loading import encode
from .batches import Batch, group_labels, text_buffers
from .fields import SOURCE_COLUMN, TEXT_NAMES, find_column, list_names, normal_name, require_text
from .provenance import add_accounts
from .source import RaySource, Rows, Source
from .splits import is_usual_split

_LABEL_COLUMNS = ("language", "lang", "group", "label")
# Burmese takes some five times as many bytes as Chinese does to say the same.
_LARGEST_SIZE_RATIO = 8


def is_by_label(data: Any) -> bool:
    """Whether this is a dict of sources, and neither a dataset's splits nor its columns."""
    if not isinstance(data, Mapping) or not data or hasattr(data, "column_names"):
        return False
    return not any(normal_name(str(key)) in TEXT_NAMES or is_usual_split(str(key).lower()) for key in data)


def check_labels(given: Sequence[str], known: Sequence[str], argument: str) -> None:
    for label in given:
        if label not in known:
            raise ByteSpanError(
                f"{argument} names the group {label!r}, which the data does not have. "
                f"Its groups are: {list_names(known)}."
            )


def grouped(sources: Mapping[str, Source]) -> Source:
    are_on_ray = [isinstance(source, RaySource) for source in sources.values()]
    return _GroupedOnRay(sources) if all(are_on_ray) else _Grouped(sources)


class _Grouped(Source):
    """One source after another, with the columns that all of them have, and their labels."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self.sources = sources
        first, *others = sources.values()
        self.columns = [name for name in first.columns if all(name in other.columns for other in others)]
        self.columns.append(SOURCE_COLUMN)
        self.signals = {name: fit for source in sources.values() for name, fit in source.signals.items()}
        self.repeatable = all(source.repeatable for source in sources.values())
        sizes = [source.total_bytes for source in sources.values()]
        self.total_bytes = None if None in sizes else sum(filter(None, sizes))

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        wanted = list(columns or self.columns)
        for label, source in self.sources.items():
            for rows in source.read([name for name in wanted if name != SOURCE_COLUMN]):
                yield replace(rows, table=_labelled(rows.table, label, wanted), file=rows.file or f"group {label!r}")

    def provenance(self) -> dict[str, Any]:
        origins = {label: source.provenance() for label, source in self.sources.items()}
        first, *others = origins.values()
        shared = {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}
        shared["reading"] = add_accounts(*(origin.get("reading", {}) for origin in origins.values()))
        own = {label: {key: origin[key] for key in origin if key not in shared} for label, origin in origins.items()}
        return shared | {"sources": own}


class _GroupedOnRay(_Grouped, RaySource):
    def __init__(self, sources: Mapping[str, Any]) -> None:
        super().__init__(sources)
        self.is_scored_lazily = any(source.is_scored_lazily for source in sources.values())

    def blocks(self, columns: Sequence[str]) -> Any:
        parts = []
        for label, source in self.sources.items():
            assert isinstance(source, RaySource)
            blocks = source.blocks([name for name in columns if name != SOURCE_COLUMN])
            add_label = partial(_labelled, label=label, columns=list(columns))
            parts.append(blocks.map_batches(add_label, batch_size=None, batch_format="pyarrow"))
        return parts[0].union(*parts[1:]) if parts[1:] else parts[0]


def _labelled(table: pa.Table, label: str, columns: list[str]) -> pa.Table:
    return table.append_column(SOURCE_COLUMN, pa.repeat(label, table.num_rows)).select(columns)


class ParallelTexts(dict[str, list[str]]):
    """The same content in each of several groups, by label."""

    @classmethod
    def read(cls, source: Source, column: str | None, argument: str) -> "ParallelTexts":
        """From rows with labels. Unless they are in `column`, they must be in one with a usual name."""
        require_text(source.columns)
        found = [find_column(name, source.columns) for name in (SOURCE_COLUMN, column or "", *_LABEL_COLUMNS)]
        column = next(filter(None, found), None)
        if column is None:
            raise ByteSpanError(
                f"{argument} has no column of labels, only {list_names(source.columns)}. Add one called 'language', or "
                "give each group's texts apart: as {label: texts} in Python, and as LABEL=PATH in a shell."
            )
        texts = defaultdict(list)
        for rows in source.read(["text", column]):
            filled = np.flatnonzero(np.diff(text_buffers(rows)[1]))
            labels, label_of = group_labels(rows, column, filled)
            documents = rows.table["text"].cast(pa.large_string()).take(filled).to_pylist()
            for index, document in zip(label_of.tolist(), documents, strict=True):
                texts[labels[index]].append(document)
        for label in getattr(source, "sources", ()):
            if label not in texts:
                raise ByteSpanError(f"{argument} has no text for {label!r}. Give it some, or leave it out.")
        if len(texts) < 2:
            raise ByteSpanError(f"{argument} needs the same content in two groups or more. It has: {list(texts)}.")
        parallel = cls(sorted(texts.items()))
        parallel._warn_if_not_parallel(argument)
        return parallel

    def count_tokens(self, tokenizer: Tokenizer) -> dict[str, int]:
        return {label: sum(map(len, encode(tokenizer, texts))) for label, texts in self.items()}

    def _warn_if_not_parallel(self, argument: str) -> None:
        lines, sizes = {}, {}
        for label, documents in self.items():
            lines[label] = sum(bool(line.strip()) for document in documents for line in document.split("\n"))
            sizes[label] = sum(len(document.encode()) for document in documents)
        for unit, amounts, largest_ratio in (("lines", lines, 1), ("bytes", sizes, _LARGEST_SIZE_RATIO)):
            least = min(amounts, key=amounts.__getitem__)
            most = max(amounts, key=amounts.__getitem__)
            if amounts[most] > largest_ratio * amounts[least]:
                warn(
                    f"{argument} may not hold the same content in each group: {least!r} has {amounts[least]:,} {unit}, "
                    f"and {most!r} has {amounts[most]:,}. A group with more text will look dearer than it is."
                )
                return

    def __repr__(self) -> str:
        return f"<parallel texts in {len(self)} groups>"


# Far above the count of any word on the web, and low enough for totals to fit in 64 bits.
MAX_WEIGHT = 1e12
_USUAL_NAMES = ("count", "counts", "freq", "frequency", "occurrences", "weight")
_DECIMAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
# Multiples of this number, less their whole part, are spread evenly from 0 to 1.
_GOLDEN_RATIO = 0.6180339887498949
_FEWEST_ROWS_TO_JUDGE, _LONGEST_WORD_BYTES = 50, 40


def find_weight_column(columns: Sequence[str], wanted: str | None) -> str | None:
    if wanted is None:
        return None
    column = find_column(wanted, columns)
    if column is None:
        raise ByteSpanError(
            f"weight_column={wanted!r} is not a column. The columns are: {list_names(columns)}. "
            "Name the one that says how many times each row counts."
        )
    return column


def warn_of_unused_counts(columns: Sequence[str]) -> None:
    """For a table that holds little but words and their counts."""
    for column in columns:
        if normal_name(column) in _USUAL_NAMES and len(columns) <= 3:
            warn(
                f"The column {column!r} is not used, and each row counts once. If it says how many times a row "
                f"should count, give weight_column={column!r} (--weight-column {column})."
            )


def row_weights(rows: Rows, column: str, wanted: np.ndarray) -> np.ndarray:
    """A weight for each row. Only the wanted rows are checked, and the others get 0."""
    cells = rows.table[column].take(wanted)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        numbers = cells.cast(pa.float64(), safe=False).to_numpy()
    else:
        # CSV has only text.
        texts = map(str, cells.to_pylist())
        numbers = np.array([float(text) if _DECIMAL.fullmatch(text) else np.nan for text in texts])
    is_sound = (numbers >= 0) & (numbers <= MAX_WEIGHT)
    if not is_sound.all():
        index = int(is_sound.argmin())
        value = cells[index].as_py()
        fault = f"has no {column!r}" if value in (None, "") else f"has {value!r:.40} in {column!r}"
        raise ByteSpanError(
            f"{rows.where(int(wanted[index]))} {fault}. A weight must be a number from 0 to {MAX_WEIGHT:.0e}, written "
            "as in 1234.5. Correct it, or filter the row out."
        )
    weights = np.zeros(rows.table.num_rows)
    weights[wanted] = numbers
    return weights


def counts_at(positions: np.ndarray, batch: Batch, weight_of_row: np.ndarray) -> np.ndarray:
    """How many times the text at each of these places counts.

    A weight of 2.3 gives 3 at three places in ten, and 2 at the others. Which places depends only on the row's text.
    """
    stretch = np.searchsorted(batch.starts, positions, "right") - 1
    weights = weight_of_row[batch.rows][stretch]
    whole = weights.astype(np.int64)
    if (whole == weights).all():
        return whole
    phases = hash_ranges(batch.data, batch.starts, batch.ends) / 2.0**64
    draws = (phases[stretch] + (positions - batch.starts[stretch]) * _GOLDEN_RATIO) % 1
    return whole + (draws < weights - whole)


def doubts_about_word_table(batch: Batch, weight_of_row: np.ndarray, adds_space: bool) -> Iterator[str]:
    """Warnings for a table of words that would not give the tokenizer that its text would."""
    if len(batch.starts) < _FEWEST_ROWS_TO_JUDGE or np.median(batch.ends - batch.starts) > _LONGEST_WORD_BYTES:
        return
    if 0 < np.median(weight_of_row[batch.rows]) < 0.5:
        yield (
            "Most rows are short and weigh less than a half, so many of them round to 0 and are lost. If the weights "
            "are shares, multiply them by the number of words in the text."
        )
    if not adds_space and not (batch.data == ord(" ")).any():
        yield (
            "The rows are words with no space before them, so no token will hold one, and running text will need far "
            'more tokens. Write each word as it stands in text, as in " kinase", or set add_prefix_space=True.'
        )
