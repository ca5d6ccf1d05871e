"""Which fields of a record hold its text, whether the record comes from a file, a table or Python."""

import ast
import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from ..core.limits import MAX_NESTING

# What a model can say of each byte.
Signal = Literal["surprisal", "entropy", "space_surprisal", "eos_surprisal"]
SIGNALS = get_args(Signal)
# The same, as the authors' datasets name them.
AUTHORS_SIGNALS = ("Surprisal", "Entropy", "Space Probability", "EOS Probability")
# The column in which sources that are groups give each row's label.
SOURCE_COLUMN = "bytespan_group"

TextColumn = str | Sequence[str] | None
# The keys that lead to a value. Lists on the way take no key.
Field = tuple[str, ...]

# Fields that need no option, and the keys under which a turn of a chat keeps its text.
SHAPES = ("messages", "conversations", "conversation", "translation")
TURN_KEYS = ("content", "value", "text", "parts")
# A turn's "from" may be a person's name, so only these are taken for roles there.
_USUAL_SENDERS = ("system", "user", "assistant", "human", "gpt", "tool", "function_call", "observation")
_ROLE_NAME = re.compile(r"[^\W\d][\w-]{1,23}")
TEXT_NAMES = ("text", "content", "contents", "body", "document", "sentence", *SHAPES)
LISTS = (list, tuple, np.ndarray)
OPTION = "text_column (--text-column)"
AS_TEXT_ADVICE = 'pass format="text" (--format text) to read the file as plain text'

_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BINARIES = (pa.binary(), pa.large_binary(), pa.binary_view())
_NAME_OF_AN_ID = re.compile(r"(.*[_ ])?(id|uid|uuid|url|hash)")
_CALENDAR = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}|[ap]m|gmt|utc"
# Numbers, dates and lists of them; hashes; and addresses and paths.
_NEVER_TEXT = re.compile(
    rf"(?=.*\d)(?:[\W\d]|(?<=\d)[etz]|\b(?:{_CALENDAR})\b)+|(?:\w+:)?[0-9a-f-]{{16,}}|[!-~]*/[!-~]*", re.I | re.DOTALL
)
_BASE64 = re.compile(r"[A-Za-z0-9+/=_\\\r\n-]{64,}")
# So much of a string is looked at to tell its kind. A label is shorter, and stands in many rows.
_GLANCE, _LABEL_LENGTH, _ROWS_A_LABEL = 200, 40, 10
# The share of the text that makes a field the clear winner, and the share that is enough for one where text is usual.
_CLEAR_SHARE, _USUAL_SHARE = 0.9, 0.5
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*\s*")


def normal_name(name: str) -> str:
    """Names match whatever their case, and whatever space is around them."""
    return name.strip().casefold()


def find_column(wanted: str, names: Collection[str]) -> str | None:
    """The name as this file spells it. An exact match wins.

    >>> find_column("text", ["ID", "Text"])
    'Text'
    """
    if wanted in names:
        return wanted
    return next((name for name in names if normal_name(name) == normal_name(wanted)), None)


def distinct_names(records: Iterable[Collection[str]]) -> list[str]:
    """The fields of these records, each as first spelled. Two spellings are one field unless a record has both."""
    names: dict[str, None] = {}
    first_spellings: dict[str, str] = {}
    for keys in records:
        for key in keys:
            if first_spellings.setdefault(normal_name(key), key) in keys:
                names[key] = None
    return list(names)


def list_names(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:20])
    return f"{shown} and {len(names) - 20} more" if len(names) > 20 else shown or "none"


def with_text_named(columns: Sequence[str], text: str | None) -> dict[str, str]:
    """Each column by the name that a source gives it. One called "text" that is not the one chosen is renamed.

    Without a chosen column, the text is joined from several and comes first.

    >>> with_text_named(["title", "text"], None)
    {'text': '', 'title': 'title', 'original_text': 'text'}
    """
    named = {"text": ""} if text is None else {}
    for column in columns:
        if column == text:
            named["text"] = column
        elif column.lower() == "text":
            named[f"original_{column}"] = column
        else:
            named[column] = column
    return named


def group_column(columns: Sequence[str], balance_by: str | None) -> str | None:
    if SOURCE_COLUMN in columns:
        if balance_by is not None:
            raise ByteSpanError("The sources are the groups here, so balance_by cannot name others. Leave it out.")
        return SOURCE_COLUMN
    if balance_by is None:
        return None
    column = find_column(balance_by, columns)
    if column is None:
        raise ByteSpanError(
            f"balance_by={balance_by!r} is not a column. The columns are: {', '.join(columns)}. "
            "Name the one that holds each document's group, such as its language."
        )
    return column


def require_text(columns: Sequence[str]) -> None:
    if "text" not in columns:
        raise ByteSpanError(
            f'There is no "text" column. The columns are: {", ".join(columns)}. Name the one with the text, '
            f"with {OPTION}."
        )


def _text_keys(name: str, keys: Iterable[str]) -> list[str]:
    """Where the text is, in an object that a path ends at."""
    if normal_name(name) == "translation":
        return [key for key in keys if key != "language"]
    return [key for key in keys if normal_name(key) in TURN_KEYS]


def is_missing(value: Any) -> bool:
    # pandas, and the JSON that is written from it, has NaN for a missing value.
    return value is None or (isinstance(value, float) and value != value)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def named_fields(text_column: TextColumn) -> tuple[str, ...]:
    """What the user gave as `text_column`, checked."""
    if text_column is None:
        return ()
    names = (text_column,) if isinstance(text_column, str) else text_column
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ByteSpanError(f'text_column={text_column!r} cannot be used. Give a name, "a.dotted.path" or a list.')
    return tuple(dict.fromkeys(filter(None, names)))


def holds_text(type: pa.DataType) -> bool:
    return (type.value_type if pa.types.is_dictionary(type) else type) in _STRINGS + _BINARIES


def is_binary(type: pa.DataType) -> bool:
    return type in _BINARIES


def string_fields(type: pa.DataType, path: Field) -> list[Field]:
    """The paths to the strings in a column. Bytes inside an object are an image or a sound."""
    if pa.types.is_struct(type):
        return [found for field in type for found in string_fields(field.type, (*path, field.name))]
    if hasattr(type, "value_type"):
        return string_fields(type.value_type, path)
    opaque = pa.types.is_map(type) or isinstance(type, pa.JsonType)
    return [path] if opaque or type in _STRINGS or (len(path) == 1 and type in _BINARIES) else []


def covers(path: Field, field: Field) -> bool:
    """Whether reading the path reads this field: the path itself, or the text inside an object that it ends at."""
    rest = field[len(path) :]
    if list(map(normal_name, field[: len(path)])) != list(map(normal_name, path)) or field[0] != path[0]:
        return False
    return all(_text_keys("" if index else path[-1], [key]) for index, key in enumerate(rest))


class NoTextError(ByteSpanError):
    """It is not clear which field holds the text."""

    # True for a table of nothing but labels, dates, numbers and hashes.
    has_no_text = False


@dataclass(frozen=True)
class TextFields:
    """The fields that are joined, a line end between them, to make each record's document."""

    paths: tuple[Field, ...]
    # The one column of strings that is the text as it stands, if there is one.
    column: str | None
    account: dict[str, list[str]]
    # The names that the user gave, and those of them that the records have.
    wanted: Sequence[str]
    present: Sequence[str]
    # Whether it is running text, and whether another column holds real text too.
    has_prose: bool
    has_rivals: bool

    @property
    def roots(self) -> list[str]:
        return list(dict.fromkeys(path[0] for path in self.paths))

    @property
    def is_expected(self) -> bool:
        """Whether the user named these fields, or they have a usual name for text."""
        return bool(self.wanted) or normal_name(self.roots[0]) in TEXT_NAMES

    def join(self, record: Mapping[str, Any], roles: set[str]) -> str | bytes | None:
        """Raises TypeError, with the name of the type, for a value that is not text. `roles` gets those of a chat."""
        parts: list[Any] = [part for path in self.paths for part in _gather(record, path, path[-1], roles) if part]
        if all(isinstance(part, str) for part in parts):
            return "\n".join(parts) or None
        return b"\n".join(part.encode(errors="surrogatepass") if isinstance(part, str) else part for part in parts)


def _gather(value: Any, path: Field, last: str, roles: set[str]) -> Iterator[str | bytes]:
    """The strings at the end of a path. `last` is the key that led to this value, if that says what it holds."""
    if isinstance(value, str | bytes) and (path or normal_name(last) in SHAPES):
        value = _parsed(value)
    if isinstance(value, LISTS) and not path and _are_words(value):
        yield " ".join(value)
    elif isinstance(value, LISTS):
        for item in value:
            yield from _gather(item, path, last if isinstance(item, Mapping) else "", roles)
            if isinstance(item, Mapping) and (role := _role_of(item)):
                roles.add(role)
    elif isinstance(value, Mapping):
        if path:
            key = path[0] if path[0] in value else find_column(path[0], value)
            yield from _gather(value.get(key), path[1:], last, roles)
        else:
            for key in _text_keys(last, value):
                yield from _gather(value.get(key), (), "", roles)
    elif isinstance(value, str | bytes):
        if not path:
            yield value
    elif not is_missing(value):
        raise TypeError(type(value).__name__)


def _role_of(turn: Mapping[str, Any]) -> str | None:
    role, sender = turn.get("role"), turn.get("from")
    if isinstance(role, str) and _ROLE_NAME.fullmatch(role):
        return role
    return sender if isinstance(sender, str) and sender in _USUAL_SENDERS else None


def _are_words(items: Any) -> bool:
    """As in a corpus that is tokenized already. A few of its tokens may hold a space."""
    if len(items) < 3 or not all(isinstance(item, str) and len(item) <= _GLANCE for item in items):
        return False
    return 10 * sum(len(item.split()) != 1 or len(item) > _LABEL_LENGTH for item in items) < len(items)


def _parsed(value: str | bytes) -> Any:
    """The objects that a string spells in JSON or as a Python literal, or else the string. Nothing is executed."""
    text = value if isinstance(value, str) else value.decode(errors="surrogateescape")
    if re.match(r"""\s*(\[\s*)?\{\s*["']|\[\]$""", text):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(text.strip())
    return value


def is_turn(value: Any) -> bool:
    return isinstance(value, Mapping) and bool(value.keys() & TURN_KEYS) and bool(value.keys() & {"role", "from"})


def strings_by_field(records: Iterable[Mapping[str, Any]], paths: Sequence[Field] = ()) -> dict[Field, list[str]]:
    """Every string in the records. A string that holds a chat, or that one of the paths leads into, is opened."""
    found = defaultdict(list)
    entered = {*SHAPES, *(normal_name(path[0]) for path in paths if len(path) > 1)}

    def add(value: Any, path: Field, depth: int) -> None:
        if isinstance(value, str):
            found[path].append(value)
        elif isinstance(value, Mapping) and depth < MAX_NESTING:
            for key, item in value.items():
                add(item, (*path, str(key)), depth + 1)
        elif isinstance(value, LISTS) and depth < MAX_NESTING and len(value) and not isinstance(value[0], float | int):
            for item in value:
                add(item, path, depth + 1)

    for record in records:
        for key, value in record.items():
            if isinstance(value, bytes):
                value = value.decode(errors="replace") if b"\0" not in value[:_GLANCE] else ""
            if isinstance(value, str) and normal_name(key) != "text" and value.startswith(("[", "{")):
                opened = _parsed(value)
                if normal_name(key) in entered or (isinstance(opened, list) and opened and is_turn(opened[0])):
                    value = opened
            add(value, (key,), 0)
    return found


def is_base64(text: str) -> bool:
    """DNA and proteins have no digits, and hexadecimal has one case."""
    if not _BASE64.fullmatch(text):
        return False
    digits, upper, lower = (len(re.findall(kind, text)) for kind in ("[0-9]", "[A-Z]", "[a-z]"))
    return 20 * digits > len(text) and 5 * min(upper, lower) > len(text)


def real_text(field: Field, strings: Sequence[str]) -> list[str]:
    """A field's distinct strings, without labels, dates, numbers, hashes and the like.

    >>> real_text(("note",), ["a rose", "a rose", "2024-01-02", "3.5"]), real_text(("kind",), ["rose", "iris"] * 10)
    (['a rose'], [])
    """
    distinct = dict.fromkeys(strings)
    are_labels = all(len(each) <= _LABEL_LENGTH and " " not in each for each in distinct)
    if _NAME_OF_AN_ID.fullmatch(normal_name(field[-1])) or (
        are_labels and len(strings) >= _ROWS_A_LABEL * len(distinct)
    ):
        return []
    return [each for each in distinct if not _NEVER_TEXT.fullmatch(each[:_GLANCE]) and not is_base64(each[-_GLANCE:])]


def unread_text(records: Sequence[Mapping[str, Any]], paths: Sequence[Field]) -> Iterator[tuple[Field, str]]:
    """The real text in the fields that the paths do not read, even within strings of JSON. Short names are labels."""
    for field, strings in strings_by_field(records, paths).items():
        if any(covers(path, field) for path in paths):
            continue
        for string in real_text(field, [each for each in strings if is_prose(each) or len(each) > _LABEL_LENGTH]):
            parsed = _parsed(string)
            if isinstance(parsed, str):
                yield field, string
            else:
                yield from ((field, inner) for _, inner in unread_text([{field[-1]: parsed}], ()))


def is_prose(text: str) -> bool:
    return " " in text or not text.isascii()


def dotted(fields: Iterable[Field]) -> list[str]:
    """Names for messages and cards. A key that is a piece of the data, and no name, is not repeated."""
    names = (".".join(key if len(key) <= 40 and key.count(" ") < 3 else "*" for key in field) for field in fields)
    return list(dict.fromkeys(name.encode(errors="backslashreplace").decode() for name in names))


@dataclass(frozen=True)
class _Survey:
    """What the schema and the first records show of each field."""

    columns: Sequence[str]
    strings: dict[Field, list[str]]
    # Characters of real text.
    sizes: dict[Field, int]
    # The columns that hold anything other than one string a row.
    nested: set[str]

    @classmethod
    def of(
        cls, columns: Sequence[str], schema: pa.Schema | None, records: Sequence[Mapping[str, Any]], paths: list[Field]
    ) -> "_Survey":
        strings: dict[Field, list[str]] = {}
        nested = set()
        for column in schema or ():
            for field in string_fields(column.type, (column.name,)):
                strings[field] = []
            if not holds_text(column.type) and column.type != pa.null():
                nested.add(column.name)
        names = dict.fromkeys(columns)
        for (root, *rest), values in strings_by_field(records, paths).items():
            strings.setdefault((find_column(root, names) or root, *rest), []).extend(values)
        nested.update(field[0] for field in strings if len(field) > 1)
        for record in records:
            nested.update(key for key, value in record.items() if isinstance(value, (*LISTS, Mapping)))
        sizes = {field: sum(map(len, real_text(field, values))) for field, values in strings.items()}
        return cls(columns, strings, sizes, nested)

    def is_flat(self, path: Field) -> bool:
        return len(path) == 1 and path[0] not in self.nested

    def has(self, path: Field) -> bool:
        if self.is_flat(path) and path[0] in self.columns:
            return True
        return any(covers(path, field) for field in self.strings)


def find_fields(
    columns: Sequence[str],
    wanted: Sequence[str],
    first_records: Callable[[], Sequence[Mapping[str, Any]]],
    schema: pa.Schema | None,
    subject: str,
) -> TextFields:
    """Those of the wanted fields that are there, or else "text", or else the field with clearly the most real text.

    `first_records` is called only if the schema does not settle the matter.
    """
    column = find_column(wanted[0] if wanted else "text", columns) if len(wanted) < 2 else None
    is_settled = schema is not None and column is not None and holds_text(schema.field(column).type)
    records = [] if is_settled and normal_name(column or "") not in SHAPES else first_records()
    paths = [_path_of(name, columns) for name in wanted]
    if column and not wanted:
        paths = [(column,)]
    survey = _Survey.of(columns, schema, records, paths)

    paths = paths or _clear_winner(survey)
    if not any(map(survey.has, paths)):
        error = NoTextError(_refusal(subject, columns, paths, survey.sizes, schema))
        error.has_no_text = not any(survey.sizes.values()) and len(records) > 1
        raise error
    present = [name for name, path in zip(wanted, paths, strict=False) if survey.has(path)]
    # Later records may have a field that the first ones lack, but a schema is final.
    if schema is not None:
        paths = list(filter(survey.has, paths))

    read = dict.fromkeys([field for field in survey.strings if any(covers(path, field) for path in paths)] or paths)
    unread = [field for field in survey.strings if field not in read]
    return TextFields(
        paths=tuple(paths),
        column=paths[0][0] if len(paths) == 1 and survey.is_flat(paths[0]) else None,
        account={"fields": dotted(read), "unread_fields": dotted(unread)},
        wanted=wanted,
        present=present,
        has_prose=any(is_prose(string) for field in read for string in survey.strings.get(field, ())),
        has_rivals=any(survey.sizes[field] for field in unread if survey.is_flat(field)),
    )


def _path_of(name: str, names: Sequence[str]) -> Field:
    # A column's own name may hold dots.
    root, *rest = [name] if find_column(name, names) else name.split(".")
    return (find_column(root, names) or root, *rest)


def _clear_winner(survey: _Survey) -> list[Field]:
    """The paths of the one choice that holds nearly all of the real text, or none."""
    choices = _choices(survey)
    expected = _expected_choices(survey, choices)
    total = sum(choices.values())
    if not total:
        return list(expected[0]) if len(expected) == 1 else []
    best = max(choices, key=lambda choice: choices[choice])
    needed_share = _USUAL_SHARE if best in expected else _CLEAR_SHARE
    return list(best) if choices[best] > needed_share * total else []


def _choices(survey: _Survey) -> dict[tuple[Field, ...], int]:
    """The real text in each field. A chat's turns, or a translation's languages, are one choice together."""
    roots = dict.fromkeys(field[0] for field in survey.sizes)
    shapes = tuple((root,) for root in roots if normal_name(root) in SHAPES and root in survey.nested)
    in_shapes = [size for field, size in survey.sizes.items() if any(covers(shape, field) for shape in shapes)]
    choices: dict[tuple[Field, ...], int] = {shapes: sum(in_shapes)} if in_shapes else {}
    for field, size in survey.sizes.items():
        if field[:1] not in shapes:
            choices[(field,)] = size
    return choices


def _expected_choices(survey: _Survey, choices: Iterable[tuple[Field, ...]]) -> list[tuple[Field, ...]]:
    """Those with a usual name for text, or else the only column that could be it."""
    named = [paths for paths in choices if len(paths[0]) == 1 and normal_name(paths[0][0]) in TEXT_NAMES]
    if named:
        return named
    possible = []
    for field, size in survey.sizes.items():
        # A column that has been empty so far may have text further on.
        may_have_text = size or not any(survey.strings[field])
        if survey.is_flat(field) and may_have_text and not _NAME_OF_AN_ID.fullmatch(normal_name(field[0])):
            possible.append(field)
    if list(survey.sizes) == [("url",)]:
        possible = [("url",)]
    return [tuple(possible)] if len(possible) == 1 else []


def _refusal(
    subject: str, names: Sequence[str], paths: list[Field], sizes: dict[Field, int], schema: pa.Schema | None
) -> str:
    choices = list_names(dotted(sorted(sizes, key=lambda field: -sizes[field])))
    if not paths and not any(sizes.values()):
        return (
            f'{subject} has no "text" column, and no text but labels, dates, numbers or hashes. It has: '
            f"{list_names(names)}. To read one all the same, name it with {OPTION}."
        )
    if not paths:
        return f'{subject} has no "text" column. These fields could be it: {choices}. Name one or more with {OPTION}.'
    root, *rest = paths[0]
    fault = f"has no column {'.'.join(paths[0])!r}"
    if root in names and not rest:
        fault = f"has no text in column {root!r}" + (f", which holds {schema.field(root).type}" if schema else "")
    return f"{subject} {fault}. Give {OPTION} one of the fields with text: {choices}."


def check_all_present(wanted: Sequence[str], found: Sequence[TextFields], subject: str) -> None:
    """Each file gives those of the named fields that it has, but a field that none has is a mistake."""
    absent = [name for name in wanted if not any(name in each.present for each in found)]
    if found and absent:
        known = sorted({name for each in found for names in each.account.values() for name in names})
        raise NoTextError(f"{subject} has no column {absent[0]!r}. Give {OPTION} one of: {list_names(known)}.")
