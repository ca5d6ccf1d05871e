"""Rows that count many times, as in a table of words and their counts."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError, warn
from ..core.jit import hash_ranges
from ..corpus import Rows
from ..corpus.fields import find_column, list_names, normal_name
from .signal import Batch

# Far above the count of any word on the web, and low enough for totals to fit in 64 bits.
MAX_WEIGHT = 1e12
_USUAL_NAMES = ("count", "counts", "freq", "frequency", "occurrences", "weight")
_DECIMAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_WITH_THOUSANDS = re.compile(r"0|[1-9]\d{0,2}(\.\d{3})?")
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
    segment = np.searchsorted(batch.starts, positions, "right") - 1
    weights = weight_of_row[batch.rows][segment]
    whole = weights.astype(np.int64)
    if (whole == weights).all():
        return whole
    phases = hash_ranges(batch.data, batch.starts, batch.ends) / 2.0**64
    draws = (phases[segment] + (positions - batch.starts[segment]) * _GOLDEN_RATIO) % 1
    return whole + (draws < weights - whole)


def warnings_about_weights(
    rows: Rows, column: str, batch: Batch, weight_of_row: np.ndarray, adds_space: bool
) -> Iterator[str]:
    """For weights that may be misread, and for a table of words that would not give the tokenizer of its text."""
    weights = weight_of_row[batch.rows]
    total = _row_of_total(weights)
    if total is not None:
        text = batch.data[batch.starts[total] : batch.ends[total]][:40].tobytes().decode(errors="ignore")
        yield f"The row {text!r} weighs as much as all those beside it. If it is their total, remove it."
    if rows.first_row:
        return
    if pa.types.is_string(rows.table[column].type):
        cells = [cell.strip() for cell in rows.table[column].take(batch.rows).to_pylist()]
        pointed = [cell for cell in cells if "." in cell]
        if pointed and all(map(_WITH_THOUSANDS.fullmatch, cells)):
            yield f"{pointed[0]} in {column!r} is read as a fraction. If its point marks thousands, leave that out."
    if len(batch.starts) < _FEWEST_ROWS_TO_JUDGE or np.median(batch.ends - batch.starts) > _LONGEST_WORD_BYTES:
        return
    if 0 < np.median(weights) < 0.5:
        yield (
            "Most rows are short and weigh less than a half, so many of them round to 0 and are lost. If the weights "
            "are shares, multiply them by the number of words in the text."
        )
    if not adds_space and not (batch.data == ord(" ")).any():
        yield (
            "The rows are words with no space before them, so no token will hold one, and running text will need far "
            'more tokens. Write each word as it stands in text, as in " kinase", or set add_prefix_space=True.'
        )


def _row_of_total(weights: np.ndarray) -> int | None:
    """One that is the sum of the others, or that is more and ends a table of falling weights."""
    if len(weights) < 4:
        return None
    heaviest = int(weights.argmax())
    others = np.delete(weights, heaviest)
    ends_a_ranking = heaviest == len(others) and others[0] > others[-1]
    is_total = np.isclose(weights[heaviest], others.sum()) or (ends_a_ranking and weights[heaviest] > others.sum())
    return heaviest if is_total and np.count_nonzero(others) > 2 else None
