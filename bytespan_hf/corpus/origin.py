"""Where data came from: its name on the Hub, the model that scored it, and the account of reading it."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Final, TypedDict, cast

import pyarrow as pa

from ..core.output import plural, printable
from .fields import USUAL_ROLES

# The origin of scored data is in its schema, and in its description, which is all that `datasets` carries along.
_METADATA_KEY, _LINE_START = b"bytespan", "bytespan: "
# In the metadata of each shard that `score` writes, whose name is SPLIT-NNNNNN.parquet.
SHARD_KEY, SHARD_NAME = b"bytespan_shard", re.compile(r"(\w[\w.]*)-[0-9]{6}\.parquet")
MAX_NAMES, _SHOWN_NAMES = 20, 3
AS_PLAIN_TEXT: Final = "records_read_as_plain_text"
# So many roles are counted. The first few keep `MAX_NAMES` hashes of their chats, and the others two.
_MAX_ROLES, _ROLES_IN_FULL = 3000, 100


class Account(TypedDict, total=False):
    """What a pass read and left out. A key is there only if it has something to say."""

    files: int
    plain_files: int
    records_read_as_plain_text: int
    formats: dict[str, int]
    # Dotted paths.
    fields: list[str]
    unread_fields: list[str]
    # A number, and a few names, for each reason.
    left_out: dict[str, int]
    examples: dict[str, list[str]]
    replaced: int
    # Some roles of chats, and for each role its number of "chats", of "short" ones, and some "hashes" of the others.
    roles: list[str]
    role_documents: dict[str, dict[str, Any]]
    warnings: list[str]
    counting_warnings: list[str]


def add_accounts(*accounts: Mapping[str, Any]) -> Account:
    """Add accounts, in any order: numbers add, and lists keep their first few names in sorted order.

    >>> add_accounts({"files": 1, "fields": ["b"]}, {"files": 2, "fields": ["a", "b"], "left_out": {}})
    {'files': 3, 'fields': ['a', 'b']}
    """
    total = _added(accounts)
    if "role_documents" in total:
        total["role_documents"] = _bounded_roles(total["role_documents"])
    return cast(Account, total)


def _added(accounts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    by_key = defaultdict(list)
    for account in accounts:
        for key, value in account.items():
            if value:
                by_key[key].append(value)
    total: dict[str, Any] = {}
    for key, values in by_key.items():
        if isinstance(values[0], Mapping):
            total[key] = dict(sorted(_added(values).items()))
        elif isinstance(values[0], int):
            total[key] = sum(values)
        else:
            total[key] = sorted(set().union(*values))[:MAX_NAMES]
    return total


def _bounded_roles(roles: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """A role's place depends on its name alone, so what is kept is exact however the accounts were added."""
    ranked = sorted(roles, key=lambda role: (role not in USUAL_ROLES, len(role), role))[:_MAX_ROLES]
    for role in ranked[_ROLES_IN_FULL:]:
        del roles[role].get("hashes", [])[2:]
    return {role: roles[role] for role in ranked}


@dataclass(frozen=True)
class Origin:
    # A name on the Hub, or else the base names of files.
    dataset: str | None = None
    config: str | None = None
    split: str | None = None
    files: Sequence[str] = ()
    # The `describe()` of the model that scored it, how much it scored if not all, and the normalizer before that.
    lm: dict[str, Any] | None = None
    scored_bytes: int | None = None
    normalizer: str | None = None
    reading: Account = field(default_factory=Account)
    reading_for_scoring: Account = field(default_factory=Account)
    # That of each group.
    sources: Mapping[str, "Origin"] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        """For a file or a card. A group's origin holds only what it does not share with the others."""
        values = {name: value for name, value in vars(self).items() if value}
        if self.sources:
            own = {label: origin.as_json().items() for label, origin in self.sources.items()}
            values["sources"] = {label: {k: v for k, v in items if k not in values} for label, items in own.items()}
        return values

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Origin":
        origin = cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})
        return replace(origin, sources={label: cls.from_json(own) for label, own in stored.get("sources", {}).items()})

    def describe(self) -> list[str]:
        """The lines that a command prints.

        >>> Origin(reading={"files": 2, "fields": ["body"], "left_out": {"binary files": 1}}).describe()
        ['Read 2 files. Text field: body.', 'Left out, binary files: 1']
        """
        account: Any = self.reading
        lines = [_what_was_read(account)]
        tallies = [(AS_PLAIN_TEXT, "JSON or CSV with no text field, read as plain text", account.get(AS_PLAIN_TEXT))]
        tallies += [(reason, f"Left out, {reason}", count) for reason, count in account.get("left_out", {}).items()]
        tallies += [("replaced", "Damaged characters replaced by U+FFFD", account.get("replaced"))]
        for key, label, count in tallies:
            names = account.get("examples", {}).get(key, [])[:_SHOWN_NAMES]
            if count:
                examples = f" ({', '.join(names)}{', ...' * (len(names) < count)})" if names else ""
                lines.append(f"{label}: {count:,}{examples}")
        lines += [f"Warning: {text}" for key in ("warnings", "counting_warnings") for text in account.get(key, ())]
        return [printable(line) for line in lines if line]


def _what_was_read(account: Mapping[str, Any]) -> str:
    files, plain_files = account.get("files", 0), account.get("plain_files", 0)
    manner = " as plain text" if plain_files == files else f", {plain_files:,} of them as plain text"
    sentences = [f"Read {plural(files, 'file')}{manner if plain_files else ''}."] if files else []
    for key, label in (("fields", "Text field"), ("unread_fields", "Unread field")):
        if key in account:
            sentences.append(f"{label}{'s' * (len(account[key]) > 1)}: {', '.join(account[key])}.")
    return " ".join(sentences)


def joint_origin(origins: Sequence[Origin]) -> Origin:
    """The origin of several parts of a corpus: what is true of every one, with their accounts added up."""
    first = vars(origins[0]) if origins else {}
    shared = {name: value for name, value in first.items() if all(getattr(each, name) == value for each in origins)}
    # Each shard of a scoring job holds the account of the whole job, which must count once.
    jobs = {json.dumps([each.files, each.reading_for_scoring], sort_keys=True): each for each in origins}
    shared["reading_for_scoring"] = add_accounts(*(each.reading_for_scoring for each in jobs.values()))
    return replace(Origin(**shared), reading=add_accounts(*(each.reading for each in origins)))


def mark_schema(schema: pa.Schema, record: dict[str, Any]) -> pa.Schema:
    return schema.with_metadata({**(schema.metadata or {}), _METADATA_KEY: json.dumps(record)})


def mark_description(description: str, record: dict[str, Any]) -> str:
    """A dataset's description with a last line that holds its origin, in place of any earlier one."""
    lines = [line for line in description.splitlines() if not line.startswith(_LINE_START)]
    return "\n".join([*lines, _LINE_START + json.dumps(record)])


def _records(schemas: Iterable[pa.Schema | None], description: str | None) -> list[dict[str, Any]]:
    lines = [line.removeprefix(_LINE_START) for line in (description or "").split("\n") if line.startswith(_LINE_START)]
    marks = [(getattr(schema, "metadata", None) or {}).get(_METADATA_KEY, "{}") for schema in schemas]
    return [json.loads(record) for record in dict.fromkeys(lines or marks)]


def stored_origin(schemas: Iterable[pa.Schema | None], description: str | None = None) -> Origin:
    """What `mark_description`, or else `mark_schema`, has recorded. It is empty for other people's data."""
    try:
        records = _records(schemas, description)
        origins: list[Any] = [
            {"reading_for_scoring": record.get("reading", {})} | record | {"reading": {}} for record in records
        ]
        return joint_origin(list(map(Origin.from_json, origins)))
    except (ValueError, TypeError, AttributeError, RecursionError):
        return Origin()


def record_of(*parts: Any) -> dict[str, Any]:
    """The stored origin of a dataset, a table or some schemas, to be stored again."""
    tables = [getattr(part, "data", part) for part in parts]
    schemas = [getattr(table, "schema", table) for table in tables]
    description = getattr(getattr(parts[0], "info", None), "description", None)
    origin = stored_origin(schemas, description).as_json()
    if not origin:
        return {}
    first, *others = _records(schemas, description)
    kept = ["format_version", "signals", *([] if others else ["documents", "bytes", "empty_rows"])]
    return {key: first[key] for key in kept if key in first} | origin


def origin_of(dataset: Any) -> Origin:
    """What scoring recorded for a `datasets` object, or else the Hub dataset that it is from, if that is certain."""
    stored = stored_origin([getattr(getattr(dataset, "data", None), "schema", None)], dataset.info.description)
    addresses = [re.match(r"hf://datasets/([^@]+)@", address) for address in dataset.info.download_checksums or ()]
    # `datasets` 5 no longer notes the files' addresses.
    names = {match and match[1] for match in addresses} or {
        _cached_name(folder)
        for folder in {Path(file["filename"]).parent for file in getattr(dataset, "cache_files", ())}
    }
    if stored != Origin() or len(names) != 1 or None in names:
        return stored
    return Origin(names.pop(), dataset.config_name, dataset.split and str(dataset.split))


def _cached_name(folder: Path) -> str | None:
    """The cache has OWNER___NAME/CONFIG/VERSION/HASH. It spells "TinyStories" as "tiny_stories", so we look it up."""
    from huggingface_hub import constants

    owner, _, name = folder.parent.parent.parent.name.partition("___")
    for download in Path(constants.HF_HUB_CACHE).glob("datasets--*--*") if name else ():
        _, own_owner, own_name = download.name.split("--", 2)
        if own_owner == owner and own_name.lower().replace("_", "") == name.lower().replace("_", ""):
            return f"{owner}/{own_name}"
    return None
