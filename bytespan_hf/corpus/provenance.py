"""Where data came from: the model that scored it, its name on the Hub, and the account of reading it."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..core.output import plural, printable

FORMAT_VERSION = 1
METADATA_KEY = b"bytespan"
# In the metadata of each shard that `score` writes, whose name is SPLIT-NNNNNN.parquet.
SHARD_KEY = b"bytespan_shard"
SHARD_NAME = re.compile(r"(\w[\w.]*)-[0-9]{6}\.parquet")
# Present in a folder of shards for as long as `bytespan score` is filling it.
UNFINISHED = "UNFINISHED.json"
# `datasets` drops schema metadata whenever it rewrites rows, but carries a description along.
_LINE_START = "bytespan: "

AS_TEXT = "records_read_as_plain_text"
_MAX_NAMES, _SHOWN_NAMES = 20, 3


def read_provenance(dataset_or_schema: Any) -> dict[str, Any]:
    """The origin of a Dataset, an IterableDataset, an Arrow table or a schema, or {} if it has none.

    >>> read_provenance(mark_schema(pa.schema([]), {"signals": ["entropy"]}))
    {'signals': ['entropy']}
    """
    description = getattr(getattr(dataset_or_schema, "info", None), "description", None) or ""
    records = [line.removeprefix(_LINE_START) for line in description.split("\n") if line.startswith(_LINE_START)]
    if not records:
        table = getattr(dataset_or_schema, "data", dataset_or_schema)
        metadata = getattr(getattr(table, "schema", table), "metadata", None) or {}
        records = [metadata.get(METADATA_KEY, "{}")]
    return origin_in(records)


def origin_in(records: Iterable[str | bytes]) -> dict[str, Any]:
    """The origin of data whose parts hold these records. The parts of one scoring job all hold the same one."""
    try:
        origins = [json.loads(record) for record in dict.fromkeys(records)]
    except (ValueError, RecursionError):
        return {}
    if not all(isinstance(origin, dict) for origin in origins):
        return {}
    return joint_origin(origins) if origins[1:] else origins[0]


def mark_schema(schema: pa.Schema, provenance: dict[str, Any]) -> pa.Schema:
    return schema.with_metadata({**(schema.metadata or {}), METADATA_KEY: json.dumps(provenance)})


def mark_description(description: str, provenance: dict[str, Any]) -> str:
    """A dataset's description with a last line that holds its origin, in place of any earlier one."""
    lines = [line for line in description.splitlines() if not line.startswith(_LINE_START)]
    return "\n".join([*lines, _LINE_START + json.dumps(provenance)])


def stored_origin(record: dict[str, Any]) -> dict[str, Any]:
    origin = {key: value for key, value in record.items() if key not in ("format_version", "signals", "reading")}
    return ({"reading_for_scoring": record["reading"]} if "reading" in record else {}) | origin


def origin_of(dataset: Any) -> dict[str, Any]:
    """What scoring recorded, or else the Hub dataset that this one was loaded from, if that is certain."""
    stored = stored_origin(read_provenance(dataset))
    if stored:
        return stored
    names = set()
    for address in getattr(getattr(dataset, "info", None), "download_checksums", None) or ():
        match = re.match(r"hf://datasets/([^@]+)@", address)
        names.add(match[1] if match else None)
    # `datasets` 5 no longer notes the files' addresses.
    if not names:
        folders = {Path(file["filename"]).parent for file in getattr(dataset, "cache_files", ())}
        names = set(map(_cached_name, folders))
    if len(names) != 1 or None in names:
        return {}
    origin = {"dataset": names.pop(), "config": dataset.config_name, "split": dataset.split and str(dataset.split)}
    return {key: value for key, value in origin.items() if value}


def _cached_name(folder: Path) -> str | None:
    """The cache has OWNER___NAME/CONFIG/VERSION/HASH, with "TinyStories" as "tiny_stories".

    The cache of downloads has the true spelling. A name that is not there is not guessed.
    """
    from huggingface_hub import constants

    def squeezed(name: str) -> str:
        return name.lower().replace("_", "")

    owner, _, name = folder.parent.parent.parent.name.partition("___")
    if not name or not re.fullmatch(r"[\w.-]+", owner):
        return None
    downloaded = [path.name.split("--", 2)[2] for path in Path(constants.HF_HUB_CACHE).glob(f"datasets--{owner}--*")]
    matches = [each for each in downloaded if squeezed(each) == squeezed(name)]
    return f"{owner}/{matches[0]}" if len(matches) == 1 else None


def add_accounts(*accounts: Mapping[str, Any]) -> dict[str, Any]:
    """Add accounts of reading, in any order: numbers add, and lists keep their first few names in sorted order.

    An account has these keys, each only if it has something to say: "files", "plain_files", "replaced" and
    "records_read_as_plain_text" (numbers), "fields" and "unread_fields" (dotted paths), "roles" (those of chats),
    "left_out" (a number for each reason), "examples" (a few base names for each reason) and "warnings" and
    "counting_warnings" (sentences).

    >>> add_accounts({"files": 1, "fields": ["b"]}, {"files": 2, "fields": ["a", "b"], "left_out": {}})
    {'files': 3, 'fields': ['a', 'b']}
    """
    total: dict[str, Any] = {}
    for key in dict.fromkeys(key for account in accounts for key in account):
        values = [account[key] for account in accounts if account.get(key)]
        if values and isinstance(values[0], Mapping):
            total[key] = dict(sorted(add_accounts(*values).items()))
        elif values:
            total[key] = sum(values) if isinstance(values[0], int) else sorted(set().union(*values))[:_MAX_NAMES]
    return total


def joint_origin(origins: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The origin of several parts of a corpus: what is true of every one, with their accounts added up."""
    joint = {key: value for key, value in origins[0].items() if all(other.get(key) == value for other in origins)}
    # Each shard of a scoring job holds the account of the whole job, which must count once.
    jobs = {}
    for origin in origins:
        account = origin.get("reading_for_scoring", {})
        jobs[json.dumps([origin.get("files"), account], sort_keys=True)] = account
    totals = {"reading": add_accounts(*(origin.get("reading", {}) for origin in origins))}
    if len(jobs) > 1:
        totals["reading_for_scoring"] = add_accounts(*jobs.values())
    return joint | {key: total for key, total in totals.items() if total}


def chat_roles(provenance: Mapping[str, Any]) -> list[str]:
    """The roles of the chats that were read, now or when they were scored."""
    origins = [provenance, *provenance.get("sources", {}).values()]
    accounts = [origin.get(key, {}) for origin in origins for key in ("reading", "reading_for_scoring")]
    return list(add_accounts(*({"roles": account.get("roles")} for account in accounts)).get("roles", ()))


def describe_account(provenance: Mapping[str, Any]) -> list[str]:
    """The lines that a command prints.

    >>> describe_account({"reading": {"files": 2, "fields": ["body"], "left_out": {"binary files": 1}}})
    ['Read 2 files. Text field: body.', 'Left out, binary files: 1']
    """
    account = provenance.get("reading", {})
    summary = _describe_what_was_read(account)
    lines = [summary] if summary else []
    tallies = [(AS_TEXT, "JSON or CSV with no text field, read as plain text", account.get(AS_TEXT))]
    tallies += [(reason, f"Left out, {reason}", count) for reason, count in account.get("left_out", {}).items()]
    for key, label, count in tallies:
        if not count:
            continue
        names = account.get("examples", {}).get(key, [])[:_SHOWN_NAMES]
        if 0 < len(names) < count:
            names = [*names, "..."]
        lines.append(f"{label}: {count:,} ({', '.join(names)})" if names else f"{label}: {count:,}")
    if account.get("replaced"):
        lines.append(f"Damaged characters replaced by U+FFFD: {account['replaced']:,}")
    lines += [f"Warning: {message}" for key in ("warnings", "counting_warnings") for message in account.get(key, ())]
    return list(map(printable, lines))


def _describe_what_was_read(account: Mapping[str, Any]) -> str:
    sentences = []
    files = account.get("files", 0)
    plain_files = account.get("plain_files", 0)
    if files:
        manner = ""
        if plain_files:
            manner = " as plain text" if plain_files == files else f", {plain_files:,} of them as plain text"
        sentences.append(f"Read {plural(files, 'file')}{manner}.")
    for key, label in (("fields", "Text field"), ("unread_fields", "Unread field")):
        names = account.get(key)
        if names:
            sentences.append(f"{label if len(names) == 1 else label + 's'}: {', '.join(names)}.")
    return " ".join(sentences)
