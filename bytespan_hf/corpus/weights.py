"""A column of numbers that says how many times each row counts."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError, warn
from ..core.jit import hash_ranges
from .batches import Batch
from .fields import find_column, fold, list_names
from .source import Rows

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
        if fold(column) in _USUAL_NAMES and len(columns) <= 3:
            warn(
                f"The column {column!r} is not used, and each row counts once. If it says how many times a row "
                f"should count, give --weight-column {column} (weight_column= in Python)."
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
