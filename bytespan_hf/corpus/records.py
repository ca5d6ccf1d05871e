"""Stored rows, in Arrow or as Python's values, become tables with a "text" column."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ..core import limits
from ..core.errors import ByteSpanError
from ..core.parallel import batched
from .corpus import DOCUMENT, TABLE_BYTES, Rows, split_tables, stored_bytes, text_table
from .fields import (
    LISTS,
    OPTION,
    TEXT_NAMES,
    NoTextError,
    TextFields,
    find_column,
    find_fields,
    is_missing,
    is_signal_name,
    list_names,
    normal_name,
)
from .origin import add_accounts
from .reading import ERRORS_ADVICE, Reading

# The line on which a record starts, or its row, and its fields.
Record = tuple[int, Mapping[str, Any]]
# Some consecutive rows.
Part: TypeAlias = pa.Table | list[Record]
# Names such a line or row in a message.
Where = Callable[[int], str]
_MAX_ROWS, _TEXT_ROWS, _SIGNAL_ROWS = 1 << 14, 128, 8
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_EXTRA_VALUES = {
    0: "one value for each byte",
    1: "one value for each byte and one more, as if for a BOS or an EOS",
    2: "one value for each byte and two more, as if for a BOS and an EOS",
    -1: "one value for each byte but one, as if no BOS came before the first",
}


def in_batches(records: Iterable[Record], limit: int = TABLE_BYTES) -> Iterator[list[Record]]:
    return batched(records, lambda record: _size(record[1]), limit, _MAX_ROWS)


def _size(value: Any, depth: int = 0) -> int:
    if isinstance(value, str | bytes):
        return len(value)
    if depth < 8 and (isinstance(value, dict) or (isinstance(value, list) and value and type(value[0]) in (dict, str))):
        return sum([_size(item, depth + 1) for item in (value.values() if isinstance(value, dict) else value)])
    # A list counts several times over, as each of its Python numbers takes 32 bytes.
    return 4 * len(value) if isinstance(value, list) else getattr(value, "nbytes", 8)


def distinct_names(records: Iterable[Iterable[str]]) -> list[str]:
    """The fields of these records, each as first spelled. Two spellings are one field unless a record has both."""
    names: dict[str, None] = {}
    first_spellings: dict[str, str] = {}
    for keys in map(dict.fromkeys, dict.fromkeys(map(tuple, records))):
        for key in keys:
            if not isinstance(key, str) or _SURROGATE.search(key):
                raise ByteSpanError(f"A field is called {key!a}, which is no valid string. Rename it.")
            if first_spellings.setdefault(normal_name(key), key) in keys:
                names[key] = None
    return list(names)


def names_in(part: Part) -> list[str]:
    return part.column_names if isinstance(part, pa.Table) else distinct_names(fields for _, fields in part)


def holds_text(type: pa.DataType) -> bool:
    return str(type.value_type if pa.types.is_dictionary(type) else type).endswith(("string", "binary", "_view"))


def string_columns(schema: pa.Schema) -> list[str]:
    """Those with strings at any depth."""
    return [each.name for each in schema if re.search(r"\b(large_)?string(_view)?\b|json", str(each.type))]


@dataclass(frozen=True, eq=False)
class ColumnMap:
    """Each column by the name that we give it, with the name that it is stored under. `text` fills "text"."""

    stored: dict[str, str]
    text: TextFields | None = None
    # As in `Corpus`.
    signals: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def find(cls, first: Part, wanted: Sequence[str], name: str) -> "ColumnMap":
        """From the first rows of the data called `name`."""
        names, (flat, lists) = names_in(first), _flat_and_lists(first)
        if isinstance(first, pa.Table):
            records = to_python(first[:_TEXT_ROWS], [*flat, *string_columns(first.schema)])
        else:
            records = [fields for _, fields in first[: 8 * _TEXT_ROWS]]
        signals = dict.fromkeys(filter(is_signal_name, lists), "")
        # A stats dataset may have ids in place of text, and its strings are then labels.
        has_ids = not wanted and find_column("input_ids", names) and not find_column("text", names)
        text = None
        with suppress(NoTextError) if has_ids else nullcontext():
            text = None if has_ids and signals else find_fields(names, flat, records, wanted, name)
        if text is None:
            return cls({each: each for each in names}, None, signals)
        for column in lists:
            if column not in signals and (fit := _fit_of(first[:_SIGNAL_ROWS], column, records, text)):
                signals[column] = fit
        # Text that is joined from several fields comes first. Another column that is called "text" is renamed.
        stored = {} if text.column else {"text": ""}
        for column in names:
            own_name = f"original_{column}" if column.lower() == "text" else column
            stored["text" if column == text.column else own_name] = column
        return cls(stored, text, signals)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.stored if name != DOCUMENT]

    def select(self, columns: Sequence[str] | None, subject: str) -> "ColumnMap":
        if columns is None:
            return self
        selected = {}
        for column in [*columns, *self.stored.keys() & {DOCUMENT}]:
            found = find_column(column, self.stored)
            if found is None:
                raise ByteSpanError(
                    f"{subject} has no column {column!r}, only {list_names(self.columns)}. "
                    "All of the data needs the columns that are used."
                )
            selected[column] = self.stored[found]
        return ColumnMap(selected, self.text if "text" in selected else None, self.signals)

    @property
    def needed(self) -> list[str]:
        """The stored columns that ours are made from."""
        others = [own for name, own in self.stored.items() if name != "text"]
        return list(dict.fromkeys([*(self.text.roots if self.text else ()), *others]))

    def looked_at(self, schema: pa.Schema) -> list[str]:
        """Those that are needed, and those in which the check looks for text that is passed over."""
        is_checked = self.text is not None and not self.text.wanted and not self.signals
        wanted = {*self.needed, *(string_columns(schema) if is_checked else ())}
        return [name for name in schema.names if name in wanted]

    def rows(
        self, parts: Iterable[Part], reading: Reading, where: Where, file: str | None, takes_new_fields: bool
    ) -> Iterator[Rows]:
        """Checked tables of about one size. Records may have fields that the first ones lacked."""
        columns, row = self, 0
        for whole in parts:
            if takes_new_fields and not isinstance(whole, pa.Table):
                known = {*columns.stored, *columns.stored.values()}
                new = {name: name for name in names_in(whole) if not find_column(name, known)}
                columns = replace(columns, stored=columns.stored | new)
            for part in split_tables([whole]) if isinstance(whole, pa.Table) else [whole]:
                table = columns.checked_table(part, reading, where, row, os.path.basename(file or ""))
                yield Rows.unpacked(table, row, file, stored_bytes(table))
                row += len(part)

    def checked_table(self, part: Part, reading: Reading, where: Where, first_row: int = 0, file: str = "") -> pa.Table:
        """Records carry their numbers, and Arrow's rows count from `first_row`. Sound text in Arrow is not copied."""
        arrays, skipped = {}, list[int]()
        for name, own in self.stored.items():
            if name == "text" and self.text:
                arrays[name], skipped = _texts_of(part, self.text, reading, where, first_row)
                if not self.signals and names_in(part) != [self.text.column]:
                    reading.check_records(arrays[name], self.text, partial(_records_at, part, self.text.column))
            else:
                arrays[name] = _column(part, own) if isinstance(part, pa.Table) else _array(part, own, where)
        table = pa.Table.from_arrays(list(arrays.values()), list(arrays))
        if self.text:
            fields = list_names(self.text.account["fields"])
            reading.check_documents(table, lambda _: f"{file} ({fields})" if file else fields)
        return table.take(np.delete(np.arange(table.num_rows), skipped)) if skipped else table


def _flat_and_lists(part: Part) -> tuple[list[str], list[str]]:
    """The columns that hold one string a row, and those that hold lists."""
    if isinstance(part, pa.Table):
        flat = [each.name for each in part.schema if holds_text(each.type) or each.type == pa.null()]
        return flat, [each.name for each in part.schema if re.match(r"\w*list<|.*tensor", str(each.type))]
    others, lists = set(), set()
    for _, fields in part:
        for name, value in fields.items():
            if not isinstance(value, str | bytes) and not is_missing(value):
                others.add(name)
            if isinstance(value, LISTS):
                lists.add(name)
    names = names_in(part)
    return [name for name in names if name not in others], [name for name in names if name in lists]


def _fit_of(first: Part, column: str, records: Sequence[Mapping[str, Any]], text: TextFields) -> str:
    """How a column of lists fits the text of these records, if it holds floats, as a signal does."""
    if isinstance(first, pa.Table):
        has_floats = re.search(r": \w*(float|double)( not null)?>", str(first[column].type))
        lists = first[column].to_pylist() if has_floats else []
    else:
        lists = [fields.get(column) for _, fields in first]
    filled = [(values, record) for values, record in zip(lists, records, strict=False) if isinstance(values, LISTS)]
    if not any(isinstance(value, float | np.floating) for values, _ in filled for value in values[:8]):
        return ""
    texts = [_bytes_of(text.join(record, set()) or "") for _, record in filled]
    return describe_fit([len(values) for values, _ in filled], texts)


def _value(record: Mapping[str, Any], name: str) -> Any:
    return record[name] if name in record else record.get(find_column(name, record) or name)


def _bytes_of(text: str | bytes) -> bytes:
    """Half of a character becomes one byte that is no UTF-8."""
    if isinstance(text, bytes):
        return text
    with suppress(UnicodeError):
        return text.encode()
    return _SURROGATE.sub("\udcff", text).encode(errors="surrogateescape")


def describe_fit(lengths: Sequence[int], texts: Sequence[bytes]) -> str:
    """What lists of these lengths have one value for, if that shows.

    >>> describe_fit([6, 3], ["café".encode(), b"ab"])
    'one value for each byte and one more, as if for a BOS or an EOS'
    """
    extra = {length - len(text) for length, text in zip(lengths, texts, strict=True)}
    if extra != {0} and list(lengths) == [len(text.decode(errors="replace")) for text in texts]:
        return "one for each character"
    if len(extra) == 1 and min(extra) in _EXTRA_VALUES:
        return _EXTRA_VALUES[min(extra)]
    are_fewer = all(length < len(text) <= 12 * length for length, text in zip(lengths, texts, strict=True))
    # Embeddings all have one length.
    return "about one for each token or word" if are_fewer and (len(set(lengths)) > 1 or len(texts) == 1) else ""


def _records_at(part: Part, without: str | None, rows: list[int]) -> Sequence[Mapping[str, Any]]:
    if not isinstance(part, pa.Table):
        return [part[row][1] for row in rows]
    strings = part.select([name for name in string_columns(part.schema) if name != without])
    # `take` does not know every type of string.
    return to_python(pa.concat_tables(strings.slice(row, 1) for row in rows).combine_chunks())


def as_strings(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """None unless it holds nothing but valid UTF-8 and nulls."""
    try:
        if column.type not in (pa.string(), pa.large_string()):
            column = column.cast(pa.large_binary()).cast(pa.large_string())
        column.validate(full=True)
    except pa.ArrowException:
        return None
    return column


def _column(table: pa.Table, name: str) -> pa.ChunkedArray | pa.Array:
    is_damaged = table[name].type == pa.string() and as_strings(table[name]) is None
    return as_json_text([row[name] for row in to_python(table, [name])]) if is_damaged else table[name]


def to_python(table: pa.Table, names: Sequence[str] | None = None) -> list[Mapping[str, Any]]:
    columns = {}
    for name in table.column_names if names is None else [name for name in names if name in table.column_names]:
        column = table[name]
        # As bytes only if need be, so that the damage can be named or mended.
        is_damaged = holds_text(column.type) and as_strings(column) is None
        values = (column.cast(pa.large_binary()) if is_damaged else column).to_pylist(maps_as_pydicts="lossy")
        columns[name] = [_parsed(value, column.type) for value in values] if "json" in str(column.type) else values
    return [{name: values[row] for name, values in columns.items()} for row in range(len(table))]


def _parsed(value: Any, type: pa.DataType) -> Any:
    """`datasets` stores a field whose type changes from row to row as JSON text."""
    if isinstance(value, list):
        return [_parsed(item, type.value_type) for item in value]
    if isinstance(value, dict) and pa.types.is_struct(type):
        return {each.name: _parsed(value[each.name], each.type) for each in type}
    return json.loads(value) if value and isinstance(type, pa.JsonType) else value


def _texts_of(
    part: Part, text: TextFields, reading: Reading, where: Where, first_row: int
) -> tuple[pa.Array | pa.ChunkedArray, list[int]]:
    """The documents, and the places of those that are to be left out."""
    if isinstance(part, pa.Table):
        if text.column and (strings := as_strings(part[text.column])) is not None:
            return strings, []
        part = list(enumerate(to_python(part, text.roots), first_row))
    elif text.column:
        values: list[Any] = [fields.get(text.column) for _, fields in part]
        if all(isinstance(value, str) and len(value) < TABLE_BYTES for value in values):
            with suppress(UnicodeError):
                return text_table([value.encode() for value in values])[0], []

    documents, skipped, chats = list[bytes | None](), [], []
    for index, (line, fields) in enumerate(part):
        roles, document = set[str](), None
        try:
            value = _value(fields, text.column) if text.column else None
            value = value if isinstance(value, str | bytes) else text.join(fields, roles)
            document = value.encode() if isinstance(value, str) else value and value.decode().encode()
        except (UnicodeError, TypeError, RecursionError) as error:
            if reading.strict:
                raise ByteSpanError(where(line) + _fault_in(error, text)) from None
            if isinstance(error, UnicodeError):
                document = reading.mend(_bytes_of(value or ""), "records")
            else:
                reading.skip("records")
            if document is None:
                skipped.append(index)
        if document is None and not any(find_column(root, fields) for root in text.roots):
            _check_absence(fields, text, where(line))
        if roles and document:
            chats.append(_account_of_chat(roles, document))
        documents.append(document)
    reading.note(add_accounts(*chats))
    return pa.array(documents, pa.large_binary()).view(pa.large_string()), skipped


def _fault_in(error: Exception, text: TextFields) -> str:
    """What follows a record's place in a message."""
    label = ", ".join(map(".".join, text.paths))
    if not isinstance(error, UnicodeDecodeError | UnicodeEncodeError):
        return (
            f": {label!r} holds {error}, and it must be a string. Mend the record, name another field with {OPTION}, "
            'or leave it out with errors="skip" (--errors skip).'
        )
    # Python reads a byte that is not UTF-8 as one of these surrogates.
    if isinstance(error, UnicodeEncodeError) and not "\udc80" <= error.object[error.start] <= "\udcff":
        return f" has a lone surrogate at position {error.start} of {label!r}. Mend it. {ERRORS_ADVICE}"
    place = len(_bytes_of(error.object[: error.start]))
    fix = "Mend it, or check the encoding (--encoding)."
    return f" is not valid UTF-8 at byte {place} of {label!r}. {fix} {ERRORS_ADVICE}"


def _account_of_chat(roles: set[str], document: bytes) -> dict[str, Any]:
    is_short = len(document) < limits.SHORTEST_COPY_BYTES
    identity = {"short": 1} if is_short else {"hashes": [hashlib.sha256(document).hexdigest()[:8]]}
    return {"roles": roles, "role_documents": dict.fromkeys(roles, {"chats": 1} | identity)}


def _check_absence(fields: Mapping[str, Any], text: TextFields, where: str) -> None:
    """A record with no text is an empty row, unless it seems to have its text under another name."""
    other = next((key for key in fields if normal_name(key) in TEXT_NAMES and fields[key]), None)
    if other:
        raise ByteSpanError(
            f"{where}: this record has {other!r} but no {text.roots[0]!r}. "
            f"Give the text the same name in every record, or give both names to {OPTION}."
        )


def _array(batch: list[Record], name: str, where: Where) -> pa.Array:
    """JSON lets a field change its type from record to record. Such a field is kept, as JSON text."""
    values = [_value(fields, name) for _, fields in batch]
    for (line, _), value in zip(batch, values, strict=True):
        if isinstance(value, dict | list) and _is_too_deep(value, limits.MAX_NESTING):
            raise ByteSpanError(
                f"{where(line)}: {name!r} is nested more than {limits.MAX_NESTING} levels deep, which is the limit for "
                "a field that is copied. Remove the field, or store it as a string."
            )
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError):
        return as_json_text(values)


def _is_too_deep(value: dict[str, Any] | list[Any], levels: int) -> bool:
    if isinstance(value, list) and value and isinstance(value[0], float):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_too_deep(item, levels - 1) for item in items if isinstance(item, dict | list))


def as_json_text(values: list[Any]) -> pa.Array:
    texts = [
        value if isinstance(value, str | bytes | None) else json.dumps(value, ensure_ascii=False, default=str)
        for value in values
    ]
    return pa.array([text and _bytes_of(text).decode(errors="replace") for text in texts], pa.string())
