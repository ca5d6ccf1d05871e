"""Plain text. A file is one document, and a long one is handed on in sections."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from ..reading import SURROGATE, Reading
from ..source import TABLE_BYTES, check_document_size
from .streams import count_characters

# Cuts are sought in windows of so many characters, so they depend on nothing but the text.
WINDOW = 1 << 14
# Places where every preset's pattern ends a pre-token, best first. A section that starts with a space is also unchanged
# by `add_prefix_space`. Some patterns join a line end to the punctuation before it.
_CUTS = [re.compile(pattern) for pattern in (r"(?<=\S) ", r"(?<=[^\W_])[\t\r\n]", r"(?<=[^\W_])[,.;，。、；।။។]")]
_LINE = re.compile(r"[^\r\n]+(?:\r\n|[\r\n])?|[\r\n]+")


# Bytes, or an array that views them.
Section = bytes | np.ndarray


def read_sections(utf8: Iterator[bytes], name: str, reading: Reading) -> Iterator[Section]:
    """Cut text into sections of about `TABLE_BYTES`, without changing its pre-tokens."""
    # The text that has not been handed on, its place in the file, and the number of characters before it.
    held: np.ndarray = np.empty(0, np.uint8)
    start = 0
    characters = 0

    def hold(size: int) -> bool:
        """Read until so much is held. False if the text ends first."""
        nonlocal held
        parts, total = [held], len(held)
        # Doubling keeps the time linear for a long text with no place to cut.
        wanted = 2 * size if size > 4 * TABLE_BYTES and total < size else size
        while total < wanted and (chunk := next(utf8, None)) is not None:
            parts.append(np.frombuffer(chunk, np.uint8))
            total += len(chunk)
        held = np.concatenate(parts) if parts[1:] else held
        return total >= size

    def text_at(position: int, length: int) -> str:
        """So many characters. Few take more than a byte, so the bytes are fetched a few at a time."""
        text, size = "", 0
        while len(text) < length and (hold(position + size + length) or position + size < len(held)):
            size += length
            text = codecs.utf_8_decode(held[position : position + size].data, "surrogatepass")[0]
        return text[:length]

    while hold(TABLE_BYTES + 1):
        # Go to the start of a character, and from there to the start of a window.
        position = TABLE_BYTES
        while hold(position + 1) and held[position] & 0xC0 == 0x80:
            position += 1
        passed = characters + count_characters(held[:position])
        before = text_at(position, -passed % WINDOW)
        cut = None
        while cut is None:
            position = position + _size_of(before)
            passed = passed + len(before)
            check_document_size(position, f"{name}, byte {start}")
            before = text_at(position, WINDOW)
            if not before:
                yield mended(held, reading)
                return
            cut = _find_cut(before)
        position += _size_of(before[:cut])
        yield mended(held[:position], reading)
        held = held[position:]
        start = start + position
        characters = passed + cut
    yield mended(held, reading)


def _size_of(text: str) -> int:
    return len(text.encode(errors="surrogatepass"))


def mended(section: Section, reading: Reading) -> Section:
    """A file is too much to lose for one bad byte, so what "skip" leaves out here is a line."""
    # A surrogate starts with this byte.
    if reading.strict or not (np.frombuffer(section, np.uint8) == 0xED).any():
        return section
    text = bytes(section).decode(errors="surrogatepass")
    if not SURROGATE.search(text):
        return section
    lines = _LINE.findall(text)
    return b"".join(reading.mend(line, "lines") or b"" if SURROGATE.search(line) else line.encode() for line in lines)


def _find_cut(window: str) -> int | None:
    # Far quicker than the patterns on a long run of letters, such as a genome.
    if window.isalnum():
        return None
    return next((match.start() for pattern in _CUTS if (match := pattern.search(window))), None)
