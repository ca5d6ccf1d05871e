"""The account of a reading: how many files and which fields were read, and what was left out or mended.

It stands in a source's provenance under "reading", with these keys, each only if it has something to say:
"files", "plain_files", "records_read_as_plain_text" and "replaced" (numbers), "fields" and "unread_fields" (dotted
paths), "left_out" (a number for each reason), and "examples" (a few base names for each reason).
"""

import re
from collections.abc import Mapping
from typing import Any

from ..core.errors import check_choice
from ..core.output import printable

ERRORS = ("strict", "replace", "skip")
# Half of a character. A decoder that must go on leaves one for bytes that it cannot read.
SURROGATE = re.compile(r"[\ud800-\udfff]")
ERRORS_ADVICE = 'Or go on with --errors replace or --errors skip (errors="..." in Python).'
AS_TEXT = "records_read_as_plain_text"
_MAX_NAMES, _SHOWN_NAMES = 20, 3


def add_accounts(*accounts: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers add, and lists keep their first few names in sorted order, so the order of adding cannot matter.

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


def describe_account(provenance: Mapping[str, Any]) -> list[str]:
    """The lines that a command prints.

    >>> describe_account({"reading": {"files": 2, "fields": ["body"], "left_out": {"binary files": 1}}})
    ['Read 2 files. Text field: body.', 'Left out, binary files: 1']
    """
    account = provenance.get("reading", {})
    files, plain = account.get("files", 0), account.get("plain_files", 0)
    manner = " as plain text" if plain == files else f", {plain:,} of them as plain text" if plain else ""
    parts = [f"Read {files:,} file{'s' * (files != 1)}{manner}."] if files else []
    for key, label in (("fields", "Text field"), ("unread_fields", "Unread field")):
        if names := account.get(key):
            parts.append(f"{label}{'s' * (len(names) > 1)}: {', '.join(names)}.")
    lines = [" ".join(parts)] if parts else []
    tallies = [(AS_TEXT, "JSON or CSV with no text field, read as plain text", account.get(AS_TEXT))]
    tallies += [(reason, f"Left out, {reason}", count) for reason, count in account.get("left_out", {}).items()]
    for key, label, count in tallies:
        names = account.get("examples", {}).get(key, [])[:_SHOWN_NAMES]
        if count:
            lines.append(
                f"{label}: {count:,}" + (f" ({', '.join(names)}{', ...' * (count > len(names))})" if names else "")
            )
    if account.get("replaced"):
        lines.append(f"Damaged characters replaced by U+FFFD: {account['replaced']:,}")
    return list(map(printable, lines))


class Damage:
    """What one pass does about damaged text, and how much of it the pass has met."""

    def __init__(self, errors: str = "strict") -> None:
        check_choice("errors", errors, ERRORS)
        self.errors, self.strict = errors, errors == "strict"
        self.account: dict[str, Any] = {}

    def skip(self, what: str, count: int = 1) -> None:
        counts = self.account.setdefault("left_out", {})
        counts[f"damaged {what}"] = counts.get(f"damaged {what}", 0) + count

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
        self.account["replaced"] = self.account.get("replaced", 0) + count
        return mended.encode()
