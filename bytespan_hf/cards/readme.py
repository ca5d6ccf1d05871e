"""A card as a file: YAML metadata, a Markdown body, and a checksum that tells whether anyone has edited it."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import warn
from ..core.libraries import explained

README = "README.md"
# These say where a dataset's files are. Programs keep them up to date, so a change there is not an edit.
LAYOUT_KEYS = ("configs", "dataset_info")

_FRONT_MATTER = re.compile(r"\s*---[ \t]*\r?\n(.*?)^---[ \t]*(?:\r?\n|\Z)", re.DOTALL | re.MULTILINE)
_STAMP = "<!-- Written by bytespan_hf, which leaves this file alone once you edit it. Checksum: {} -->"


@dataclass(frozen=True)
class Card:
    metadata: dict[str, Any]
    body: str

    @classmethod
    def parse(cls, content: bytes, where: str = README) -> "Card":
        """Raises ByteSpanError unless this is UTF-8 whose metadata, if it has any, is a YAML mapping."""
        with explained(f"{where} is not UTF-8 with a YAML mapping as its metadata", "Correct it."):
            text = content.decode("utf-8-sig")
            match = _FRONT_MATTER.match(text)
            return cls({**(yaml.safe_load(match[1]) or {})}, text[match.end() :]) if match else cls({}, text)

    def encode(self) -> bytes:
        return f"---\n{yaml.safe_dump(self.metadata, sort_keys=False, allow_unicode=True)}---\n{self.body}".encode()

    def stamped(self) -> "Card":
        body = self.body.strip()
        metadata = sorted((str(key), repr(value)) for key, value in self.metadata.items() if key not in LAYOUT_KEYS)
        checksum = hashlib.sha256(json.dumps([metadata, body]).encode()).hexdigest()[:16]
        return Card(self.metadata, f"\n{body}\n\n{_STAMP.format(checksum)}\n")


def is_edited(content: bytes) -> bool:
    """Whether a README holds anything that a program did not write.

    >>> generated = Card({"tags": ["bytespan"]}, "# Title").stamped().encode()
    >>> is_edited(generated), is_edited(generated.replace(b"Title", b"My title"))
    (False, True)
    """
    try:
        card = Card.parse(content.replace(b"\r\n", b"\n"))
    except ValueError:
        return True
    if not card.body.strip():
        return any(key not in LAYOUT_KEYS for key in card.metadata)
    unstamped = card.body.strip().rpartition("\n")[0]
    return Card(card.metadata, unstamped).stamped().body.strip() != card.body.strip()


def read_edited(folder: Path) -> bytes | None:
    """The folder's README, if it has one that someone has edited."""
    content = (folder / README).read_bytes() if (folder / README).is_file() else b""
    return content if is_edited(content) else None


def may_replace(there: bytes, card: bytes, where: str) -> bool:
    """Whether a push may put this card in the place of a repository's README. Warns if not."""
    if there == card or not is_edited(there):
        return True
    warn(f"{where} has been edited, so its text was kept. To replace it, delete it on the Hub and push again.")
    return False
