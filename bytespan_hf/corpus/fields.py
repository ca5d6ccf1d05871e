"""Which fields of a record hold its text, whether the record comes from a file, a table or Python."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from .columns import find_column, fold, list_names

TextColumn = str | Sequence[str] | None
# The keys that lead to a value. Lists on the way take no key.
Field = tuple[str, ...]

# Fields that need no option, and the keys under which a turn of a chat keeps its text.
SHAPES = ("messages", "conversations", "conversation", "translation")
TURN_KEYS = ("content", "value", "text", "parts")
TEXT_NAMES = ("text", "content", "contents", "body", "document", "sentence", *SHAPES)
LISTS = (list, tuple, np.ndarray)
OPTION = "--text-column (text_column= in Python)"

_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BINARIES = (pa.binary(), pa.large_binary(), pa.binary_view())
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*\s*")
_LABEL = re.compile(r"(.*[_ ])?(id|uid|uuid|url|hash)")


class NoTextError(ByteSpanError):
    """It is not clear which field holds the text."""


@dataclass(frozen=True)
class TextFields:
    """The fields that are joined, a line end between them, to make each record's document."""

    paths: tuple[Field, ...]
    # The one column of strings that is the text as it stands, if there is one.
    column: str | None
    account: dict[str, list[str]]
    # Whether it was chosen only for want of any other, and whether it looks like running text.
    guessed: bool
    is_prose: bool

    @property
    def roots(self) -> list[str]:
        return list(dict.fromkeys(path[0] for path in self.paths))

    def join(self, record: Mapping[str, Any]) -> str | bytes | None:
        """Raises TypeError, with the name of the type, for a value that is not text."""
        parts = [part for path in self.paths for part in _gather(record, path, path[-1]) if part]
        if all(isinstance(part, str) for part in parts):
            return "\n".join(parts) or None
        return b"\n".join(part.encode(errors="surrogatepass") if isinstance(part, str) else part for part in parts)


def _gather(value: Any, path: Field, last: str) -> Iterator[Any]:
    if isinstance(value, LISTS):
        for item in value:
            yield from _gather(item, path, last)
    elif isinstance(value, Mapping):
        keys = [path[0] if path[0] in value else find_column(path[0], value)] if path else _text_keys(last, value)
        for key in keys:
            yield from _gather(value.get(key), path[1:], last if path else "")
    elif isinstance(value, str | bytes):
        if not path:
            yield value
    elif not is_missing(value):
        raise TypeError(type(value).__name__)


def _text_keys(name: str, keys: Iterable[str]) -> list[str]:
    """Where the text is, in an object that a path ends at."""
    if fold(name) == "translation":
        return [key for key in keys if key != "language"]
    return [key for key in keys if fold(key) in TURN_KEYS]


def is_missing(value: Any) -> bool:
    # pandas, and the JSON that is written from it, has NaN for a missing value.
    return value is None or (isinstance(value, float) and value != value)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def named_fields(text_column: TextColumn) -> tuple[str, ...]:
    """What the user gave as `text_column`, checked."""
    names = () if text_column is None else (text_column,) if isinstance(text_column, str) else text_column
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ByteSpanError(f'text_column={text_column!r} cannot be used. Give a name, "a.dotted.path" or a list.')
    return tuple(dict.fromkeys(filter(None, names)))


def holds_text(type: pa.DataType) -> bool:
    return (type.value_type if pa.types.is_dictionary(type) else type) in _STRINGS + _BINARIES


def string_fields(type: pa.DataType, path: Field) -> list[Field]:
    """The paths to the strings in a column. Bytes inside an object are an image or a sound."""
    if pa.types.is_struct(type):
        return [found for field in type for found in string_fields(field.type, (*path, field.name))]
    if hasattr(type, "value_type"):
        return string_fields(type.value_type, path)
    opaque = pa.types.is_map(type) or isinstance(type, pa.JsonType)
    return [path] if opaque or type in _STRINGS or (len(path) == 1 and type in _BINARIES) else []


class _Survey:
    """The fields of some records that hold strings, and how much is in each."""

    def __init__(self, names: Sequence[str], records: Iterable[Mapping[str, Any]]) -> None:
        # Characters that are not numbers, since CSV has nothing but strings; and those of them that are in prose.
        self.size, self.prose = Counter[Field](), Counter[Field]()
        self.nested: set[str] = set()
        for record in records:
            for key, value in record.items():
                name = key if key in names else find_column(key, names) or key
                if isinstance(value, (*LISTS, Mapping)):
                    self.nested.add(name)
                self._add(value.decode(errors="replace") if isinstance(value, bytes) else value, (name,))

    def _add(self, value: Any, path: Field, depth: int = 0) -> None:
        if isinstance(value, str):
            self.size[path] += 0 if is_number(value) else len(value)
            self.prose[path] += len(value) if " " in value or not value.isascii() else 0
        elif isinstance(value, Mapping) and depth < 32:
            for key, item in value.items():
                self._add(item, (*path, str(key)), depth + 1)
        elif isinstance(value, LISTS) and depth < 32 and len(value) and not isinstance(value[0], float | int):
            for item in value:
                self._add(item, path, depth + 1)


def _covers(path: Field, field: Field) -> bool:
    rest = field[len(path) :]
    if list(map(fold, field[: len(path)])) != list(map(fold, path)) or field[0] != path[0]:
        return False
    return all(_text_keys("" if index else path[-1], [key]) for index, key in enumerate(rest))


def _dotted(fields: Iterable[Field]) -> list[str]:
    return [".".join(field).encode(errors="backslashreplace").decode() for field in fields]


def find_fields(
    names: Sequence[str],
    wanted: Sequence[str],
    sample: Callable[[], Iterable[Mapping[str, Any]]],
    schema: pa.Schema | None,
    subject: str,
) -> TextFields:
    """The wanted fields, or else "text", a known shape, or the only column of text.

    `sample` gives the first records, and is called only if the schema does not settle the matter.
    """
    declared = [path for field in schema or () for path in string_fields(field.type, (field.name,))]
    column = find_column(wanted[0] if wanted else "text", names) if len(wanted) < 2 else None
    settled = schema is not None and column is not None and holds_text(schema.field(column).type)
    survey = _Survey(names, () if settled else sample())
    survey.nested |= {field.name for field in schema or () if not holds_text(field.type) and field.type != pa.null()}
    found = list(dict.fromkeys([*declared, *survey.size]))
    choices = list_names(_dotted(sorted(found, key=lambda field: -survey.size[field])))

    shapes = [name for shape in SHAPES if (name := find_column(shape, names)) in survey.nested]
    shapes = [name for name in shapes if any(_covers((name,), field) for field in found)]
    flat = [name for name in names if (name,) in found and name not in survey.nested]
    if schema is None:
        flat = [name for name in flat if survey.size[name,]] or flat
    flat = [name for name in flat if not _LABEL.fullmatch(fold(name)) or list(map(fold, names)) == ["url"]]
    chosen = wanted or ([column] if column else shapes or flat)
    if not wanted and not column and not shapes and len(flat) != 1:
        has = f"These fields could be the text: {choices}" if found else f"It has: {list_names(names)}"
        raise NoTextError(f'{subject} has no "text" column. {has}. Name one or more with {OPTION}.')

    paths = []
    for name in chosen:
        # A column's own name may hold dots.
        root, *rest = [name] if find_column(name, names) else name.split(".")
        own = find_column(root, names)
        path = (own or root, *rest)
        if own is None or ((rest or own in survey.nested) and not any(_covers(path, field) for field in found)):
            fault = f"has no column {name!r}" if own is None or rest else f"has no text in column {own!r}"
            fault += f", which holds {schema.field(own).type}" if schema and own and not rest else ""
            raise NoTextError(f"{subject} {fault}. Give {OPTION} one of the fields with text: {choices}.")
        paths.append(path)

    read = [field for field in found if any(_covers(path, field) for path in paths)] or paths
    unread = [field for field in found if field not in read]
    guessed = not (wanted or column or shapes)
    # Ids and roles may outweigh a short chat, so against a known shape only prose counts.
    ours, others = (
        (sum(survey.prose[field] for field in fields), sum(survey.size[field] for field in fields))
        for fields in (read, [field for field in unread if not _LABEL.fullmatch(fold(field[-1]))])
    )
    if not (wanted or column) and (others[0] > ours[1] or (guessed and not ours[0] and others > ours)):
        raise NoTextError(
            f'{subject} has no "text" column, and most of its text is not in {list_names(_dotted(read))}. '
            f"Give {OPTION} one or more of: {choices}."
        )
    plain = paths[0][0] if len(paths) == len(paths[0]) == 1 and paths[0][0] not in survey.nested else None
    return TextFields(
        tuple(paths), plain, {"fields": _dotted(read), "unread_fields": _dotted(unread)}, guessed, ours[0] > 0
    )
