"""The largest documents of each group, and which of them are exempt from the rule on single documents.

Where a few documents are the corpus, most strings are in only one, and the rule would leave little to learn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.limits import SHORTEST_COPY_BYTES
from ..core.output import plural
from .entries import Words
from .floors import Sample
from .owners import KIND, LONG, SEVERAL, WORD, are_short, merged_owners
from .table import factorize

# A document's size is that of its distinct words, so that repeating a secret cannot make it large. It is exempt with
# the first of these shares of its group. From `_LEAST_SIZE` up, the second is enough, or the third for a language.
_DOMINANT_SHARE, _LARGE_SHARE, _LANGUAGE_SHARE = 1 / 10, 1 / 50, 1 / 500
_LEAST_SIZE = 4000
# A document is in a language of its own if this much of its text is words that no other has.
_OWN_WORDS = 1 / 3
_LISTED = round(1 / _LANGUAGE_SHARE)
# In place of an owner: the documents that are not listed, rows of one word, and counts that have no owners.
_OTHERS, _WORD_ROWS, _UNCHECKED = 2, 3, 4
_KEY, _COPIES, _SIZE, _BYTES, COLUMNS = range(5)


@dataclass(frozen=True)
class Census:
    """A row for each large document: its group and owner, and sums over its copies of their number, size and bytes.

    Adding gives the same in any order, since one of a group's largest is among the largest of any part.
    """

    table: np.ndarray

    @classmethod
    def of(cls, groups: np.ndarray, owners: np.ndarray, *sums: np.ndarray) -> "Census":
        """From rows of text, with whether each begins its document, its size, and its bytes times its weight."""
        is_short = are_short(owners)
        columns = [groups.astype(np.int64) << 32 | owners, *sums]
        parts = [np.column_stack([column[~is_short] for column in columns]).astype(np.int64)]
        # There may be very many of these, and they need no sorting.
        slots = 2 * groups[is_short].astype(np.int64) + (owners[is_short] & KIND == WORD)
        used = np.flatnonzero(np.bincount(slots))
        totals = [np.bincount(slots, column[is_short])[used].astype(np.int64) for column in sums]
        parts.append(np.column_stack([used // 2 << 32 | np.where(used % 2, _WORD_ROWS, _OTHERS), *totals]))
        table = np.concatenate(parts)
        # A row with no text, or with the weight 0, is no document.
        return cls(table[table[:, _BYTES] > 0])

    @classmethod
    def unchecked(cls, group_bytes: Sequence[int]) -> "Census":
        """For counts from before there were owners."""
        rows = [(group << 32 | _UNCHECKED, 1, 0, size) for group, size in enumerate(group_bytes)]
        return cls(np.array(rows, np.int64))

    @classmethod
    def join(cls, parts: Sequence["Census"]) -> "Census":
        total = cls(_added_up(np.concatenate([np.empty((0, COLUMNS), np.int64), *(part.table for part in parts)])))
        # A long document is always listed, since more of it may be yet to come.
        ordinary = np.flatnonzero(total.is_document & (total.owners & KIND != LONG))
        ordinary = ordinary[np.lexsort((-total.sizes[ordinary], total.groups[ordinary]))]
        groups = total.groups[ordinary]
        unlisted = ordinary[np.arange(len(ordinary)) - np.searchsorted(groups, groups) >= _LISTED]
        total.table[unlisted, _KEY] = total.groups[unlisted] << 32 | _OTHERS
        return cls(_added_up(total.table))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def groups(self) -> np.ndarray:
        return self.table[:, _KEY] >> 32

    @property
    def owners(self) -> np.ndarray:
        return self.table[:, _KEY].astype(np.uint32)

    @property
    def is_document(self) -> np.ndarray:
        return self.owners > _UNCHECKED

    @property
    def sizes(self) -> np.ndarray:
        """Copies count once."""
        return self.table[:, _SIZE] // np.where(self.is_document, np.maximum(self.table[:, _COPIES], 1), 1)

    @property
    def bytes(self) -> np.ndarray:
        return self.table[:, _BYTES]

    def regrouped(self, new_group: np.ndarray) -> "Census":
        table = self.table.copy()
        table[:, _KEY] = new_group.astype(np.int64)[self.groups] << 32 | self.owners
        return Census(table)

    def shares(self, values: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """Each row's share of its group's sum, or the share that all the chosen rows of its group have."""
        own = values if chosen is None else np.bincount(self.groups, values * chosen)[self.groups]
        return own / np.maximum(np.bincount(self.groups, values)[self.groups], 1)


def _added_up(table: np.ndarray) -> np.ndarray:
    table = table[np.argsort(table[:, _KEY])]
    firsts = np.flatnonzero(np.diff(table[:, _KEY], prepend=-1))
    sums = np.add.reduceat(table, firsts) if len(table) else table
    sums[:, _KEY] = table[firsts, _KEY]
    return sums


class Exemptions(NamedTuple):
    """The text that the rule does not protect, by its rows in the census."""

    census: Census
    large: np.ndarray
    languages: np.ndarray
    word_rows: np.ndarray
    few_lines: np.ndarray
    unchecked: np.ndarray

    @classmethod
    def find(cls, census: Census, kept: Sample) -> "Exemptions":
        # Old counts have no sizes, and a document must not seem large for that.
        sizes = np.where(census.owners == _UNCHECKED, census.bytes // 2, census.sizes)
        shares, is_sizable = census.shares(sizes), census.is_document & (sizes >= _LEAST_SIZE)
        large = census.is_document & (shares > _DOMINANT_SHARE) | is_sizable & (shares > _LARGE_SHARE)
        # One odd file among ordinary ones is a stray. It takes a corpus that is mostly such files.
        languages = is_sizable & (shares > _LANGUAGE_SHARE) & ~large
        languages &= census.shares(sizes, large | languages) > 1 / 2
        if languages.any():
            languages[languages] = _own_bytes(census.owners[languages], kept) > _OWN_WORDS * census.bytes[languages]
            languages &= census.shares(sizes, large | languages) > 1 / 2
        word_rows = (census.owners == _WORD_ROWS) & (census.shares(census.bytes) > 1 / 2)
        # Short rows are not listed. In so little text, one of them may be a dominant share.
        is_tiny = np.bincount(census.groups, census.bytes)[census.groups] * _DOMINANT_SHARE < SHORTEST_COPY_BYTES
        few_lines = is_tiny & np.isin(census.owners, [_OTHERS, _WORD_ROWS]) & ~word_rows
        return cls(census, large, languages, word_rows, few_lines, census.owners == _UNCHECKED)

    def applied_to(self, words: Words) -> np.ndarray:
        """The words' owners, with `SEVERAL` for those that are exempt."""
        is_exempt = np.isin(words.owners, self.census.owners[self.large | self.languages])
        is_exempt |= (words.owners & KIND == WORD) & np.isin(words.groups, self.census.groups[self.word_rows])
        is_exempt |= are_short(words.owners) & np.isin(words.groups, self.census.groups[self.few_lines])
        return np.where(is_exempt, np.uint32(SEVERAL), words.owners)

    @property
    def protected_share(self) -> float:
        return 1 - self._share(self.large | self.languages | self.word_rows | self.few_lines | self.unchecked)

    def _share(self, rows: np.ndarray) -> float:
        return int(self.census.bytes[rows].sum()) / max(int(self.census.bytes.sum()), 1)

    def describe(self) -> Iterator[str]:
        """A line for each reason that some text is not protected."""
        whole = "a group" if self.census.groups.any() else "the corpus"
        reasons = [
            (
                self.large,
                f"in {plural(int(self.large.sum()), 'large document')} (over a fiftieth of {whole})",
                "If it is many documents joined, give them as separate rows or files.",
            ),
            (
                self.languages,
                f"in {plural(int(self.languages.sum()), 'document')} in a language that no other one has",
                "If it is many documents joined, give them as separate rows or files.",
            ),
            (
                self.word_rows,
                "in rows of one word, which do not say what document they are from",
                "To protect it, train on the documents themselves.",
            ),
            (self.few_lines, f"in a few short rows that are much of {whole}", "To protect it, add text."),
            (
                self.unchecked,
                "in counts from before version 0.4, to which the rule on single documents cannot be applied",
                "To protect it, count the text again.",
            ),
        ]
        for rows, reason, fix in reasons:
            if self._share(rows):
                share = f"{self._share(rows):.0%}" if self._share(rows) >= 0.01 else "under 1%"
                yield f"Not protected: {share} of the text is {reason}. Its private strings may become tokens. {fix}"


def _own_bytes(owners: np.ndarray, kept: Sample) -> np.ndarray:
    """How much of each of these documents is words that no other has."""
    ids, distinct = factorize(kept.words.uncut())
    word_owners = merged_owners(ids, kept.words.owners, len(distinct))[ids]
    known, which = np.unique(owners, return_inverse=True)
    is_own = np.isin(word_owners, known)
    sizes = (kept.occurrences * kept.words.lengths)[is_own]
    return np.bincount(np.searchsorted(known, word_owners[is_own]), sizes, len(known))[which]
