"""A corpus as whole documents, and long ones as pieces that encode apart as they would together.

The reader's sections end where training loses nothing. Some tokenizers would give other ids there, so the sections are
joined, and cut again at places that are checked.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..core.jit import gather_ranges, offsets_of
from ..core.parallel import batched
from ..corpus import Rows, text_buffers
from ..corpus.corpus import check_document_size
from .added import NO_ID, AddedTokenFinder, Segments
from .engine import Encoding

# A document's first piece is all of it, or has at least this much.
FIRST_BYTES = 1 << 18
# Text that is yet to come could change the pre-tokens this near to the end. None of ours is half as long.
_MARGIN = 1 << 11
_MOST_TRIES = 32
# The kernels are so quick that with less at a time, the Python around them would hold up the threads.
_BATCH_BYTES = 5 << 19
_END_OF_WORD = re.compile(rb"(?<=[A-Za-z]) (?=[A-Za-z])")
_START_OF_LINE, _END_OF_LINE = re.compile(rb"(?<=[\r\n])[ \t]*\Z"), re.compile(rb"[ \t]*(\r\n?|\n)?")


@dataclass(frozen=True)
class Texts:
    """Piece `i` is `data[offsets[i]:offsets[i + 1]]`."""

    data: np.ndarray
    offsets: np.ndarray
    # Whether each is the first of its document, the last, and held out for validation.
    is_first: np.ndarray
    is_last: np.ndarray
    is_held: np.ndarray
    source: str = ""
    # Whether each is a chat, or a prompt and its completion, as JSON.
    are_chats: bool = False

    @classmethod
    def of(cls, data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> "Texts":
        """Whole documents."""
        if len(starts) and np.array_equal(starts[1:], ends[:-1]):
            data = data[starts[0] : ends[-1]]
        else:
            data = gather_ranges(data, starts, ends)
        is_first, is_last = np.ones((2, len(starts)), np.bool_)
        return cls(data, offsets_of(ends - starts), is_first, is_last, np.zeros(len(starts), np.bool_))

    def __len__(self) -> int:
        return len(self.is_first)

    def piece(self, index: int) -> bytes:
        return self.data[self.offsets[index] : self.offsets[index + 1]].tobytes()

    def slice(self, start: int, stop: int) -> "Texts":
        offsets = self.offsets[start : stop + 1]
        flags = {name: getattr(self, name)[start:stop] for name in ("is_first", "is_last", "is_held")}
        return replace(self, data=self.data[offsets[0] : offsets[-1]], offsets=offsets - offsets[0], **flags)


def texts_of(
    tables: Iterable[Rows], encoding: Encoding, separators: Collection[str] = (), frames: Collection[str] = ()
) -> Iterator[Texts]:
    """A line that is only one of `separators` ends a document. `frames` are taken off both ends of each."""
    finder = AddedTokenFinder(dict.fromkeys(separators, 0))
    # What is left of the document under way, its size when it had no place to cut, and whether some is handed on.
    held: list[np.ndarray] = []
    searched, is_begun = 0, False
    nothing = np.empty(0, np.uint8), np.zeros(0, np.int64), np.zeros(0, np.int64), None
    for data, row_starts, numbers, file in chain(
        _joined(tables, _BATCH_BYTES if encoding.has_kernels else 0), [nothing]
    ):
        may_go_on, size = bool(numbers[-1:].any()), sum(map(len, held))
        # Waiting for twice as much keeps the time linear.
        if may_go_on and (numbers < 0).all() and size + len(data) < 2 * searched:
            held.append(data)
            check_document_size(size + len(data), f"{file}, in which the tokenizer leaves no place to cut")
            continue
        data = np.concatenate([*held, data]) if held else data
        bounds = np.unique(np.concatenate([[0, len(data)], size + row_starts[numbers >= 0]]))
        starts, ends = bounds[:-1].copy(), bounds[1:].copy()
        if separators:
            starts, ends = _between_separators(data, starts, ends, finder, is_begun, may_go_on)
        continues, held, searched = is_begun, [], 0
        goes_on = may_go_on and len(ends) > 0 and ends[-1] == len(data)
        if goes_on:
            text = data[starts[-1] :]
            cut = _safe_cut(text, encoding) if len(text) > 2 * FIRST_BYTES else 0
            held, searched, ends[-1] = [text[cut:]], 0 if cut else len(text), starts[-1] + cut
        is_first, is_last = np.ones((2, len(starts)), np.bool_)
        is_first[:1], is_last[-1:] = not continues, not goes_on
        is_begun = bool(goes_on and (starts[-1] < ends[-1] or not is_first[-1]))
        if frames:
            _take_off(frames, data, starts, ends, is_first, is_last)
        kept = (starts < ends) | (is_last & ~is_first)
        if kept.any():
            yield replace(Texts.of(data, starts[kept], ends[kept]), is_first=is_first[kept], is_last=is_last[kept])


def _joined(tables: Iterable[Rows], size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, str | None]]:
    """At least so much text at a time, with where each row starts, its entry in `Rows.documents`, and a file."""
    buffers = ((*text_buffers(rows), rows) for rows in tables if rows.table.num_rows)
    for batch in batched(buffers, lambda each: len(each[0]) + each[1].nbytes, size):
        texts, offsets, own = zip(*batch, strict=True)
        row_starts = offsets_of(np.concatenate(list(map(np.diff, offsets))))[:-1]
        data = np.concatenate(texts) if len(texts) > 1 else texts[0]
        yield data, row_starts, np.concatenate([rows.numbers for rows in own]), own[-1].file


def _between_separators(
    data: np.ndarray, starts: np.ndarray, ends: np.ndarray, finder: AddedTokenFinder, is_begun: bool, may_go_on: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Cut files at those lines. What is only white space between two of them is made empty."""
    found = finder.split(data, Segments.of(starts, ends, np.arange(len(starts))))
    names = np.flatnonzero(found.followed_by != NO_ID)
    if not len(names):
        return starts, ends
    text, new_starts, new_ends = data.tobytes(), [], []
    places = np.stack([found.ends[names], found.starts[names + 1], starts[found.rows[names]], ends[found.rows[names]]])
    for name_start, name_end, file_start, file_end in places.T.tolist():
        before = text[max(file_start, name_start - 16) : name_start]
        opens_file = name_start - len(before) == file_start and not (is_begun and file_start == 0)
        indent = _START_OF_LINE.search(b"\n" * opens_file + before)
        after = _END_OF_LINE.match(text, name_end, file_end)
        assert after is not None
        # A line at the very end may go on, and is looked at again with the text after it.
        is_open = may_go_on and after.end() == len(text)
        if indent and (after[1] or after.end() == file_end) and not is_open:
            new_ends.append(name_start - len(indent[0]))
            new_starts.append(after.end())
    starts, ends = np.sort([*starts, *new_starts]), np.sort([*ends, *new_ends])
    after_lines, before_lines = set(new_starts), set(new_ends)
    for index in np.flatnonzero(ends - starts < 16).tolist():
        is_open = may_go_on and ends[index] == len(text)
        if (
            not is_open
            and (starts[index] in after_lines or ends[index] in before_lines)
            and text[starts[index] : ends[index]].isspace()
        ):
            ends[index] = starts[index]
    return starts, ends


def _take_off(
    frames: Collection[str],
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    is_first: np.ndarray,
    is_last: np.ndarray,
) -> None:
    """Move `starts` and `ends` past these names, and past the white space outside them."""
    names = [frame.encode() for frame in frames]
    opening = re.compile(rb"(?:\s*(?:%s))*" % b"|".join(map(re.escape, names))).match
    closing = re.compile(rb"(?:\s*(?:%s))*" % b"|".join(re.escape(name[::-1]) for name in names)).match
    text = data.tobytes()
    backwards, size = text[::-1], len(text)
    for index, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
        if is_last[index] and (found := closing(backwards, size - end, size - start)):
            end = ends[index] = size - found.end()
        if is_first[index] and (found := opening(text, start, end)):
            starts[index] = found.end()


def _safe_cut(text: np.ndarray, encoding: Encoding) -> int:
    """A late place at which the start of a document encodes as its two parts do, or 0 if none is found."""

    def ids(start: int, end: int | None = None) -> np.ndarray:
        part = text[start:end]
        return encoding.encode_buffers(part, np.array([0, len(part)])).ids

    def first_safe(origin: int, places: list[int]) -> int:
        whole = ids(origin) if places else np.empty(0)
        for place in places[:_MOST_TRIES]:
            if np.array_equal(whole, np.concatenate([ids(origin, place), ids(place)])):
                return place
        return 0

    earliest, latest = len(text) - 2 * _MARGIN, len(text) - _MARGIN
    if encoding.forgets_at_spaces:
        origin = _END_OF_WORD.search(text.data, earliest - 4 * _MARGIN, earliest - _MARGIN)
        place = _END_OF_WORD.search(text.data, earliest, latest)
        if origin and place and first_safe(origin.start(), [place.start()]):
            return place.start()
    starts, are_exact = encoding.pretoken_starts(text)
    places = starts[max(starts.searchsorted(earliest), 1) : starts.searchsorted(latest)].tolist()
    # Text that starts with a space is not changed by `add_prefix_space`.
    places.sort(key=lambda place: text[place] != ord(" "))
    # From a true start of a pre-token on, what comes before it does not matter.
    earlier = starts[: starts.searchsorted(earliest - _MARGIN)]
    return first_safe(int(earlier[-1]) if are_exact and len(earlier) else 0, places)
