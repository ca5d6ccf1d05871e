"""One pass over a corpus: what it does about damaged text, and its check that it read the right thing.

The check looks at a few places in every table. It notices real text that was passed over, and documents that are not
text, whatever format or object they came from.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pyarrow as pa

from ..core.errors import check_choice, warn
from .corpus import TABLE_BYTES, Rows, text_buffers
from .fields import OPTION, TextFields, dotted, is_base64, unread_text
from .origin import Account, add_accounts

ErrorHandling = Literal["strict", "replace", "skip"]
ERRORS = get_args(ErrorHandling)
ERRORS_ADVICE = 'Or go on with errors="replace" or errors="skip" (--errors replace or --errors skip).'

# An object or a list on one line. Indented JSON is taken for source code.
_SERIALIZED = re.compile(r"""\s*(\[?\{ ?(["'])[^\n]*?\2 ?:|\[(["']|-?[\d.]+, ?-?\d))[^\n]*([]}],?\s*\n|\Z)""")
# Escapes of characters beyond ASCII, as in JSON, Python, addresses and HTML.
_ESCAPE = re.compile(r"\\u[0-9a-f]{4}|(?:\\x|%)[89a-f][0-9a-f]|&#x?[0-9a-f]{3,6};", re.I)
_TAG = re.compile(r"[A-Z][\w$-]*|_")
_WINDOW_BYTES, _LINES_BYTES, _START_BYTES = 128, 512, 1 << 12
# Spread evenly from 0 to 1, and in step with no pattern that repeats.
_PLACES = np.sort(np.arange(1, 25) * 0.6180339887 % 1)
# Later, one table in a few gets a quick look, since this is Python and would hold up the threads that count.
_CLOSELY_CHECKED_BYTES, _FEW_PLACES, _TABLES_A_LOOK = 1 << 25, _PLACES[5::12], 5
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
    "escapes": "About {share:.0%} of what was read is escapes such as \\u0416, most of all in {where}. Decode them, or "
    'read the file as JSON with format="json" (--format json). To learn from the escapes, give format="text".',
    "annotation": "About {share:.0%} of what was read is columns of annotation, most of all in {where}. "
    'Write out the sentences alone. To learn from the columns, give format="text" (--format text).',
}

# Gives the records of some rows of a table.
RecordsAt = Callable[[list[int]], Sequence[Mapping[str, Any]]]


class Reading:
    """The state of one pass: the damage that it has met, and the sizes that its check has found."""

    def __init__(self, errors: str = "strict", syntax_is_wanted: bool = False) -> None:
        check_choice("errors", errors, ERRORS)
        self.errors, self.strict, self._syntax_is_wanted = errors, errors == "strict", syntax_is_wanted
        self.noted = Account()
        # Bytes by a key of `_FINDINGS`, or "read", and the file or field that they are in.
        self.sizes = Counter[tuple[str, str]]()

    def fresh(self) -> "Reading":
        return Reading(self.errors, self._syntax_is_wanted)

    def add(self, other: "Reading") -> "Reading":
        self.note(other.noted)
        self.sizes.update(other.sizes)
        return self

    def note(self, account: Account) -> None:
        self.noted = add_accounts(self.noted, account)

    def skip(self, what: str, why: str = "damaged", count: int = 1) -> None:
        if count:
            self.note({"left_out": {f"{why} {what}": count}})

    def mend(self, damaged: bytes, what: str) -> bytes | None:
        """Damaged text as UTF-8, or None if it is to be left out."""
        if self.errors == "skip":
            self.skip(what)
            return None
        mended = damaged.decode(errors="replace")
        self.note({"replaced": mended.count("\ufffd") - damaged.count("\ufffd".encode())})
        return mended.encode()

    def _sample(self) -> tuple[np.ndarray, int]:
        """Where to look in the next table, and for how many tables that stands. For most, it is 0."""
        if self.sizes["read", ""] < _CLOSELY_CHECKED_BYTES:
            return _PLACES, 1
        return _FEW_PLACES, 0 if self.sizes["read", ""] // TABLE_BYTES % _TABLES_A_LOOK else _TABLES_A_LOOK

    def check_documents(self, table: pa.Table, name_of: Callable[[int], str]) -> None:
        """Note how much of the "text" column is not text. `name_of` gives a row's file or field."""
        data, offsets = text_buffers(Rows(table))
        shares, weight = self._sample()
        self.sizes["read", ""] += len(data)
        if not weight:
            return
        places = (shares[: len(data)] * len(data)).astype(np.int64)
        for place, row in zip(places.tolist(), (np.searchsorted(offsets, places, "right") - 1).tolist(), strict=True):
            start, end = offsets[row : row + 2].tolist()
            kind = _kind_at(data[start:end], place - start)
            if kind == "base64" or (kind and not self._syntax_is_wanted):
                self.sizes[kind, name_of(row)] += weight * len(data) // len(places)

    def check_records(self, documents: pa.Array, text: TextFields, records_at: RecordsAt) -> None:
        """Note the text in fields that were not read. If the user chose the fields, only in rows that gave nothing."""
        shares, weight = self._sample()
        data, offsets = text_buffers(Rows(pa.Table.from_arrays([documents], ["text"])))
        is_empty = np.diff(offsets) == 0
        # Rows that gave nothing add no bytes to what was read, so they are looked at in every table.
        for are_meant, scale in ((is_empty, 1), (~is_empty, 0 if text.wanted else weight)):
            rows = np.flatnonzero(are_meant)
            if not scale or not len(rows):
                continue
            chosen = (rows if len(rows) <= len(shares) else rows[(shares * len(rows)).astype(np.int64)]).tolist()
            unread = list(unread_text(records_at(chosen), text.paths))
            read = b"".join(data[offsets[row] : offsets[row + 1]].tobytes() for row in chosen) if unread else b""
            for field, string in unread:
                # The text is often put together from the other fields.
                content = string.encode(errors="ignore")
                if content[:_WINDOW_BYTES] not in read:
                    self.sizes["field", repr(dotted([field])[0])] += scale * len(content) * len(rows) // len(chosen)

    def warnings(self) -> list[str]:
        messages: list[str] = []
        if ("read", "") not in self.sizes:
            return messages
        for kind, message in _FINDINGS.items():
            sizes = Counter({where: size for (own, where), size in sorted(self.sizes.items()) if own == kind})
            whole = self.sizes["read", ""] + (sizes.total() if kind in ("field", "file") else 0)
            if sizes.total() >= max(_FEWEST_BYTES, _LARGE_SHARE * whole):
                worst = [where for where, size in sizes.most_common(3) if 5 * size >= max(sizes.values())]
                messages.append(message.format(share=min(sizes.total() / whole, 1), where=", ".join(worst)))
        return messages

    def account(self) -> Account:
        return add_accounts(self.noted, {"warnings": self.warnings()})


class PassLog:
    """What the latest pass over a corpus has met, beside what was known before any. It gives each warning once."""

    def __init__(self, before: Reading, warns: bool = True) -> None:
        self._before, self._has_warned = before, not warns
        self.latest = before.fresh()

    def start(self) -> Reading:
        self.latest = self._before.fresh()
        return self.latest

    def account(self) -> Account:
        return self._before.fresh().add(self._before).add(self.latest).account()

    def finish(self) -> None:
        for message in [] if self._has_warned else self.account().get("warnings", []):
            self._has_warned = True
            warn(message)


def _kind_at(document: np.ndarray, place: int) -> str | None:
    """The key of `_FINDINGS` for what stands at this place, unless it is text."""

    def around(size: int) -> str:
        first = max(0, min(place, len(document) - size))
        return str(document[first : first + size].data, "latin-1")

    if is_base64(around(_WINDOW_BYTES)):
        return "base64"
    if _SERIALIZED.match(str(document[:_START_BYTES].data, "latin-1")):
        _, line_end, line = str(document[max(0, place - _START_BYTES) : place + 2].data, "latin-1").rpartition("\n")
        # One line of JSON may head a page of prose.
        if not line_end or line.lstrip()[:1] in "{[":
            return "serialized"
    lines = around(_LINES_BYTES)
    if 2 * len(_ESCAPE.sub("", lines)) < len(lines):
        return "escapes"
    return "annotation" if _is_annotation(lines.split("\n")[1:-1]) else None


def _is_annotation(lines: list[str]) -> bool:
    """Whether these are rows of single words, all as wide, with a column of tags that repeat."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    if len(lines) < 4 or any(line[0].isspace() for line in lines):
        return False
    rows = [line.split() for line in lines]
    if len(set(map(len, rows))) > 1:
        return False
    _, *columns = zip(*rows, strict=True)
    return any(
        2 * len(set(tags)) <= len(tags) and sum(map(bool, map(_TAG.fullmatch, tags))) > len(tags) / 2
        for tags in columns
    )
