"""One pass over a corpus: what it does about damaged text, and its check that it read the right thing.

The check looks at a few places in every table. It notices real text that was passed over, and documents that are not
text, whatever format or object they came from.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pyarrow as pa

from ..core.errors import check_choice, warn
from .batches import text_buffers
from .fields import OPTION, TextFields, covers, dotted, is_base64, is_prose, real_text, strings_by_field
from .provenance import add_accounts
from .source import Rows

ErrorHandling = Literal["strict", "replace", "skip"]
ERRORS = get_args(ErrorHandling)
ERRORS_ADVICE = 'Or go on with errors="replace" or errors="skip" (--errors replace or --errors skip).'
# Half of a character. A decoder that must go on leaves one for bytes that it cannot read.
SURROGATE = re.compile(r"[\ud800-\udfff]")

# An object or a list on one line. Indented JSON is taken for source code.
_SERIALIZED = re.compile(r"""\s*(\[?\{ ?(["'])[^\n]*?\2 ?:|\[(["']|-?[\d.]+, ?-?\d))[^\n]*([]}],?\s*\n|\Z)""")
_WINDOW_BYTES, _START_BYTES = 128, 1 << 12
# Spread evenly from 0 to 1, and in step with no pattern that repeats.
_PLACES = np.sort(np.arange(1, 25) * 0.6180339887 % 1)
# Later tables get a quick look, since this is Python and would hold up the threads that count.
_CLOSELY_CHECKED_BYTES, _FEW_PLACES = 1 << 25, _PLACES[5::12]
_LARGE_SHARE, _FEWEST_BYTES = 0.2, 500
_FINDINGS = {
    "field": "About {share:.0%} of the text in the data was passed over, most of all in {where}. "
    f"To say which fields to read, name each with {OPTION}.",
    "file": "About {share:.0%} of the text in the data may be in files that were left out, most of all in {where}. "
    "Unpack or convert such files and name them, or leave them out with exclude (--exclude).",
    "base64": "About {share:.0%} of what was read is base64, and not text, most of all in {where}. "
    f"Leave out such files with exclude (--exclude), or name another field with {OPTION}.",
    "serialized": "About {share:.0%} of what was read is serialized JSON or Python, most of all in {where}. "
    f"To read the text inside it, give its field as a dotted path to {OPTION}, "
    'with format="jsonl" (--format jsonl) for a file, or parse strings before you pass them. '
    'To learn from the syntax itself, give format="text" (--format text).',
}

# Gives the records of some rows of a table.
RecordsAt = Callable[[list[int]], Sequence[Mapping[str, Any]]]


class Reading:
    """The state of one pass: the damage that it has met, and the sizes that its check has found."""

    def __init__(
        self, errors: str = "strict", *, syntax_is_wanted: bool = False, is_silent: bool = False, threads: int = 1
    ) -> None:
        check_choice("errors", errors, ERRORS)
        self.errors, self.strict = errors, errors == "strict"
        self._syntax_is_wanted, self._is_silent = syntax_is_wanted, is_silent
        # For checking UTF-8 and for parsing JSON Lines.
        self.threads = threads
        self.damage: dict[str, Any] = {}
        # Bytes by a key of `_FINDINGS`, or "read", and the file or field that they are in.
        self.sizes = Counter[tuple[str, str]]()

    def for_a_task(self) -> "Reading":
        """One for a part of the corpus, or for a trial, which gives no warnings."""
        return Reading(self.errors, syntax_is_wanted=self._syntax_is_wanted, is_silent=True)

    def continue_from(self, other: "Reading") -> None:
        """Forget the last pass, but not the files that were left out before it."""
        left_out = Counter({key: size for key, size in self.sizes.items() if key[0] == "file"})
        self.damage, self.sizes = other.damage, left_out + other.sizes

    def start(self) -> None:
        self.continue_from(Reading())

    def finish(self) -> None:
        """A source is read several times, and warns once."""
        if not self._is_silent:
            for message in self.warnings():
                self._is_silent = True
                warn(message)

    def add(self, other: "Reading") -> None:
        self.damage = add_accounts(self.damage, other.damage)
        self.sizes.update(other.sizes)

    def skip(self, what: str) -> None:
        counts = self.damage.setdefault("left_out", {})
        counts[f"damaged {what}"] = counts.get(f"damaged {what}", 0) + 1

    def mend(self, text: str | bytes, what: str) -> bytes | None:
        """Damaged text as UTF-8, or None if it is to be left out."""
        if self.errors == "skip":
            self.skip(what)
            return None
        if isinstance(text, bytes):
            mended = text.decode(errors="replace")
            count = mended.count("\ufffd") - text.count("\ufffd".encode())
        else:
            mended, count = SURROGATE.subn("\ufffd", text)
        self.damage["replaced"] = self.damage.get("replaced", 0) + count
        return mended.encode()

    def _places(self) -> np.ndarray:
        return _PLACES if self.sizes["read", ""] < _CLOSELY_CHECKED_BYTES else _FEW_PLACES

    def check_documents(self, table: pa.Table, name_of: Callable[[int], str]) -> None:
        """Note how much of the "text" column is not text. `name_of` gives a row's file or field."""
        data, offsets = text_buffers(Rows(table))
        self.sizes["read", ""] += len(data)
        places = (self._places()[: len(data)] * len(data)).astype(np.int64)
        is_serialized: dict[int, bool] = {}
        for place, row in zip(places, (np.searchsorted(offsets, places, "right") - 1).tolist(), strict=True):
            start, end = offsets[row : row + 2].tolist()
            if row not in is_serialized:
                opening = str(data[start : min(end, start + _START_BYTES)].data, "latin-1")
                is_serialized[row] = not self._syntax_is_wanted and bool(_SERIALIZED.match(opening))
            first = max(start, min(place, end - _WINDOW_BYTES))
            if is_base64(str(data[first : min(end, first + _WINDOW_BYTES)].data, "latin-1")):
                self.sizes["base64", name_of(row)] += len(data) // len(places)
            elif is_serialized[row]:
                self.sizes["serialized", name_of(row)] += len(data) // len(places)

    def check_records(self, documents: pa.Array, text: TextFields, records_at: RecordsAt) -> None:
        """Note the prose in fields that were not read. If the user chose the fields, only in rows that gave nothing."""
        data, offsets = text_buffers(Rows(pa.table({"text": documents})))
        is_empty = np.diff(offsets) == 0
        for rows in (np.flatnonzero(is_empty), np.flatnonzero(~is_empty & (not text.wanted))):
            places = self._places()
            chosen = (rows if len(rows) <= len(places) else rows[(places * len(rows)).astype(np.int64)]).tolist()
            unread = list(_unread_prose(records_at(chosen), text)) if chosen else []
            if not unread:
                continue
            read = b"".join(data[offsets[row] : offsets[row + 1]].tobytes() for row in chosen)
            for field, prose in unread:
                # The text is often put together from the other fields.
                if prose[:_WINDOW_BYTES] not in read:
                    self.sizes["field", field] += len(prose) * len(rows) // len(chosen)

    def warnings(self) -> list[str]:
        messages: list[str] = []
        if ("read", "") not in self.sizes:
            return messages
        for kind, message in _FINDINGS.items():
            sizes = Counter({where: size for (own, where), size in sorted(self.sizes.items()) if own == kind})
            whole = self.sizes["read", ""] + (sizes.total() if kind in ("field", "file") else 0)
            if sizes.total() >= max(_FEWEST_BYTES, _LARGE_SHARE * whole):
                worst = [where for where, size in sizes.most_common(3) if 5 * size >= max(sizes.values())]
                messages.append(message.format(share=sizes.total() / whole, where=", ".join(worst)))
        return messages

    def account(self) -> dict[str, Any]:
        return add_accounts(self.damage, {"warnings": self.warnings()})


def _unread_prose(records: Sequence[Mapping[str, Any]], text: TextFields) -> Iterator[tuple[str, bytes]]:
    """Running text in the fields other than those that are read, each string with the name of its field."""
    for field, strings in strings_by_field(records, text.paths).items():
        if any(covers(path, field) for path in text.paths):
            continue
        for string in real_text(field, list(filter(is_prose, strings))):
            if not _SERIALIZED.match(string[:_START_BYTES]):
                yield repr(dotted([field])[0]), string.encode(errors="ignore")
