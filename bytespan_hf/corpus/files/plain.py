"""Plain text. A file is one document, and a long one is handed on in pieces."""

import re
from collections.abc import Iterator
from typing import TextIO

from ..reading import SURROGATE, Reading
from ..source import TABLE_BYTES, check_document_size

# Cuts are sought in windows of so many characters, so they depend on nothing but the text.
WINDOW = 1 << 14
# Places where every preset's pattern ends a pre-token, best first. A piece that starts with a space is also unchanged
# by `add_prefix_space`. Some patterns join a line end to the punctuation before it.
_CUTS = [re.compile(pattern) for pattern in (r"(?<=\S) ", r"(?<=[^\W_])[\t\r\n]", r"(?<=[^\W_])[,.;，。、；।။។]")]
_LINE = re.compile(r"[^\r\n]+(?:\r\n|[\r\n])?|[\r\n]+")


def read_pieces(text: TextIO, name: str, reading: Reading) -> Iterator[bytes]:
    """Cut text into pieces of about `TABLE_BYTES`, without changing its pre-tokens."""
    parts: list[bytes] = []
    size = start = 0
    while window := text.read(WINDOW):
        if size >= TABLE_BYTES and (cut := _find_cut(window)):
            parts.append(window[:cut].encode(errors="surrogatepass"))
            yield mended(b"".join(parts), reading)
            start += size + len(parts[-1])
            parts, size, window = [], 0, window[cut:]
        parts.append(window.encode(errors="surrogatepass"))
        size += len(parts[-1])
        check_document_size(size, f"{name}, byte {start}")
    yield mended(b"".join(parts), reading)


def mended(piece: bytes, reading: Reading) -> bytes:
    """A file is too much to lose for one bad byte, so what "skip" leaves out here is a line."""
    if reading.strict or not SURROGATE.search(text := piece.decode(errors="surrogatepass")):
        return piece
    lines = _LINE.findall(text)
    return b"".join(reading.mend(line, "lines") or b"" if SURROGATE.search(line) else line.encode() for line in lines)


def _find_cut(window: str) -> int | None:
    # Far quicker than the patterns on a long run of letters, such as a genome.
    if window.isalnum():
        return None
    return next((match.start() for pattern in _CUTS if (match := pattern.search(window))), None)
