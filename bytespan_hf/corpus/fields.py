"""Which fields of a record hold its text, whether the record comes from a file, a table or Python."""

import ast
import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from ..core.errors import ByteSpanError
from ..core.limits import MAX_NESTING

# What a model can say of each byte.
Signal = Literal["surprisal", "entropy", "space_surprisal", "eos_surprisal"]
SIGNALS = get_args(Signal)
# The same, as the authors' datasets name them.
AUTHORS_SIGNALS = ("Surprisal", "Entropy", "Space Probability", "EOS Probability")

TextColumn = str | Sequence[str] | None
# The keys that lead to a value. Lists on the way take no key.
Field = tuple[str, ...]

# Fields that need no option, and the keys under which a turn of a chat keeps its text.
SHAPES = ("messages", "conversations", "conversation", "translation")
TURN_KEYS = ("content", "value", "text", "parts")
# A turn's "from" may be a person's name, so only these are taken for roles there.
USUAL_ROLES = ("system", "user", "assistant", "human", "gpt", "tool", "function_call", "observation")
_ROLE_NAME = re.compile(r"[^\W\d][\w-]{1,23}")
TEXT_NAMES = ("text", "content", "contents", "body", "document", "sentence", *SHAPES)
LISTS = (list, tuple, np.ndarray)
OPTION = "text_column (--text-column)"
AS_TEXT_ADVICE = 'pass format="text" (--format text) to read the file as plain text'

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


def list_names(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:20])
    return f"{shown} and {len(names) - 20} more" if len(names) > 20 else shown or "none"


def is_signal_name(column: str) -> bool:
    """Whether this is one of our signals or the authors'."""
    return column.lower() in map(str.lower, SIGNALS + AUTHORS_SIGNALS)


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


def named_fields(text_column: TextColumn) -> tuple[str, ...]:
    """What the user gave as `text_column`, checked."""
    if text_column is None:
        return ()
    names = (text_column,) if isinstance(text_column, str) else text_column
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ByteSpanError(f'text_column={text_column!r} cannot be used. Give a name, "a.dotted.path" or a list.')
    return tuple(dict.fromkeys(filter(None, names)))


def covers(path: Field, field: Field) -> bool:
    """Whether reading the path reads this field: the path itself, or the text inside an object that it ends at."""
    rest = field[len(path) :]
    if list(map(normal_name, field[: len(path)])) != list(map(normal_name, path)) or field[0] != path[0]:
        return False
    return all(_text_keys("" if index else path[-1], [key]) for index, key in enumerate(rest))


class NoTextError(ByteSpanError):
    """It is not clear which field holds the text."""

    # Whether there are several records, and whether they hold more than labels, dates, numbers and hashes.
    is_table, has_text = False, True
    # The columns that hold strings, in lower case.
    columns: Collection[str] = ()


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
    # Whether it is what was named, or has a usual name, or is running text in the only column that has any.
    is_plainly_text: bool

    @property
    def roots(self) -> list[str]:
        return list(dict.fromkeys(path[0] for path in self.paths))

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
    return sender if isinstance(sender, str) and sender in USUAL_ROLES else None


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


def find_fields(
    columns: Sequence[str],
    flat: Collection[str],
    records: Sequence[Mapping[str, Any]],
    wanted: Sequence[str],
    name: str,
) -> TextFields:
    """Those of the wanted fields that are there, or else "text", or else the field with clearly the most real text.

    `flat` has the columns that hold one string a row, and `records` are the first ones of the data called `name`.
    """
    paths = [_path_of(each, columns) for each in wanted or ["text"] if wanted or find_column(each, columns)]
    strings: dict[Field, list[str]] = {(column,): [] for column in flat}
    for (root, *rest), values in strings_by_field(records, paths).items():
        strings.setdefault((find_column(root, columns) or root, *rest), []).extend(values)
    # A column of strings that have been opened, as a chat is, is not flat.
    flat = set(flat) - {field[0] for field in strings if len(field) > 1}
    sizes = {field: sum(map(len, real_text(field, values))) for field, values in strings.items()}
    sizes = {field: size for field, size in sizes.items() if strings[field] or field[0] in flat}
    if not records:
        # Only the columns are known, so what is inside them is taken on trust.
        trusted = paths or [(column,) for column in columns if normal_name(column) in SHAPES]
        sizes |= {path: 0 for path in trusted if path[0] in columns}

    paths = paths or _clear_winner(sizes, [(column,) for column in flat if sizes[column,] or not any(strings[column,])])
    read = [field for field in sizes if any(covers(path, field) for path in paths)]
    if not read:
        error = NoTextError(_refusal(name, columns, paths, sizes))
        error.is_table, error.has_text = len(records) > 1, any(sizes.values())
        error.columns = {normal_name(field[0]) for field in sizes}
        raise error
    unread = [field for field in sizes if field not in read]
    column = paths[0][0] if len(paths) == len(paths[0]) == 1 and paths[0][0] in flat else None
    is_alone = column is not None and len(records) > 1 and not any(sizes[field] for field in unread if field[0] in flat)
    is_prose_alone = is_alone and any(map(is_prose, strings[paths[0]]))
    return TextFields(
        paths=tuple(paths),
        column=column,
        account={"fields": dotted(read), "unread_fields": dotted(unread)},
        wanted=wanted,
        present=[each for each, path in zip(wanted, paths, strict=False) if any(covers(path, field) for field in read)],
        is_plainly_text=bool(wanted) or normal_name(paths[0][0]) in TEXT_NAMES or is_prose_alone,
    )


def _path_of(name: str, names: Sequence[str]) -> Field:
    # A column's own name may hold dots.
    root, *rest = [name] if find_column(name, names) else name.split(".")
    return (find_column(root, names) or root, *rest)


def _clear_winner(sizes: dict[Field, int], possible: list[Field]) -> list[Field]:
    """The paths of the one choice that holds nearly all of the real text, or none.

    `possible` has the flat columns with real text, and those that have been empty so far.
    """
    # A chat's turns, or a translation's languages, are one choice together.
    shapes = tuple({field[:1]: None for field in sizes if len(field) > 1 and normal_name(field[0]) in SHAPES})
    choices: dict[tuple[Field, ...], int] = {(field,): size for field, size in sizes.items() if field[:1] not in shapes}
    if shapes:
        choices[shapes] = sum(size for field, size in sizes.items() if any(covers(shape, field) for shape in shapes))
    expected = [paths for paths in choices if len(paths[0]) == 1 and normal_name(paths[0][0]) in TEXT_NAMES]
    possible = [field for field in possible if not _NAME_OF_AN_ID.fullmatch(normal_name(field[0]))]
    if not expected and len(possible) == 1:
        expected = [tuple(possible)]
    total = sum(choices.values())
    if not total:
        return list(expected[0]) if len(expected) == 1 else []
    best = max(choices, key=choices.__getitem__)
    return list(best) if choices[best] > (_USUAL_SHARE if best in expected else _CLEAR_SHARE) * total else []


def _refusal(subject: str, names: Sequence[str], paths: list[Field], sizes: dict[Field, int]) -> str:
    choices = list_names(dotted(sorted(sizes, key=lambda field: -sizes[field])))
    if paths:
        fault = "has no text in column" if paths[0][0] in names and not paths[0][1:] else "has no column"
        return f"{subject} {fault} {'.'.join(paths[0])!r}. Give {OPTION} one of the fields with text: {choices}."
    if any(sizes.values()):
        return f'{subject} has no "text" column. These fields could be it: {choices}. Name one or more with {OPTION}.'
    return (
        f'{subject} has no "text" column, and no text but labels, dates, numbers or hashes. It has: '
        f"{list_names(names)}. To read one all the same, name it with {OPTION}."
    )


def check_all_present(wanted: Sequence[str], found: Sequence[TextFields], subject: str) -> None:
    """Each file gives those of the named fields that it has, but a field that none has is a mistake."""
    absent = [name for name in wanted if not any(name in each.present for each in found)]
    if found and absent:
        known = sorted({name for each in found for names in each.account.values() for name in names})
        raise NoTextError(f"{subject} has no column {absent[0]!r}. Give {OPTION} one of: {list_names(known)}.")
