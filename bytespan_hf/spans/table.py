"""An exact hash table of entries. Whole keys are compared, so a collision never merges two of them.

A slot is four words: two for the key's bytes, one for its length, cuts and tag, and its count. A key of over 16
bytes lives in an arena, followed by a bit for each of its cuts, and its slot holds its hash and its place there.
The owners of words are in an array beside the slots.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from ..core.jit import copy_bytes, inline, kernel, load_two_words, load_word, mix, prefetch, store_word
from ..core.limits import MAX_PRETOKEN_BYTES
from ..core.parallel import slices
from .entries import BELOW_GROUP, NO_CUTS, NO_OWNERS, Entries, Kind
from .owners import SEVERAL, SHORT, both

_INLINE_BYTES = 16
_SLOT_BYTES = 32
_MAX_LOAD = 11 / 16
# Keys are hashed this many at a time, so that their slots are on the way from memory before they are needed.
_AHEAD = 64
_CALL = 1 << 20
_SLOTS_A_PART = 1 << 19
_DOCUMENTS = np.uint64(BELOW_GROUP << 32)
_NO_IDS = np.empty(0, np.int64)
# Each table hashes differently: keys that arrive in another table's slot order would otherwise pile up.
_salts = count(1)


class CountTable:
    """Adds up the counts of equal entries."""

    def __init__(self, expected: int = 0) -> None:
        self._slots = _empty_slots(max(1 << 10, 1 << (expected * 3 // 2).bit_length()))
        self._owners = np.zeros(0, np.uint32)
        self._arena = np.empty(1 << 16, np.uint8)
        self._ahead = np.empty((_AHEAD, 4), np.uint64)
        self._size = self._arena_size = 0
        self._salt = next(_salts) << 24

    def __len__(self) -> int:
        return self._size

    def add(self, entries: Entries, max_bytes: int | None = None, ids: np.ndarray = _NO_IDS) -> int:
        """Add entries, and return how many: all, unless the table would have to grow past `max_bytes`.

        Given `ids`, the table numbers keys rather than counting them, and writes each entry's number there.
        """
        if len(entries.cuts) and not len(self._owners):
            self._owners = np.zeros(len(self._slots) // 4, np.uint32)
        arrays = entries.kernel_arguments()
        done = 0
        while done < len(entries):
            stop = min(done + _CALL, len(entries))
            table = (self._slots, self._owners, self._salt, self._arena, self._size, self._arena_size, self._ahead)
            done, self._size, self._arena_size = _add(*arrays, done, stop, *table, ids)
            if done < stop and not self._grow(max_bytes):
                break
        return done

    def _grow(self, max_bytes: int | None) -> bool:
        slots_are_full = self._size >= _MAX_LOAD * len(self._slots) / 4
        growing = self._slots if slots_are_full else self._arena
        # While one array is copied to another of twice the size, both exist.
        size = self._slots.nbytes + self._arena.nbytes + 2 * growing.nbytes + 3 * self._owners.nbytes
        if max_bytes is not None and size > max_bytes:
            return False
        if slots_are_full:
            old_slots, old_owners = growing.reshape(-1, 4), self._owners
            self._slots, self._owners = _empty_slots(2 * len(old_slots)), np.zeros(2 * len(old_owners), np.uint32)
            for part in slices(0, len(old_slots), _CALL):
                _rehash(old_slots[part].ravel(), old_owners[part], self._slots, self._owners, self._salt)
        else:
            self._arena = np.empty(2 * len(growing), np.uint8)
            self._arena[: self._arena_size] = growing[: self._arena_size]
        return True

    def entries(self) -> Entries:
        """The table's contents, packed, in no fixed order."""
        return self._entries_in(self._slots, self._owners, self._size)

    def entries_in_parts(self) -> Iterator[Entries]:
        """The same, a part at a time. Unpacked whole, a table of long keys takes twice its own size."""
        for part in slices(0, len(self._slots) // 4, _SLOTS_A_PART):
            slots = self._slots[4 * part.start : 4 * part.stop]
            # A slot's third word is zero only if it is free.
            yield self._entries_in(slots, self._owners[part], int(np.count_nonzero(slots[2::4])))

    def _entries_in(self, slots: np.ndarray, owners: np.ndarray, size: int) -> Entries:
        # Room that is never written takes no memory.
        room = _INLINE_BYTES * (size + 1) + self._arena_size
        data = np.empty(room, np.uint8)
        cuts = np.empty(room, np.uint8)
        lengths = np.empty(size, np.int64)
        counts = np.empty(size, np.int64)
        tags = np.empty(size, np.uint32)
        filled = _unload(slots, self._arena, data, cuts, lengths, tags, counts)
        if not len(owners):
            return Entries.packed(data[:filled], NO_CUTS, lengths, tags, counts, NO_OWNERS)
        # Only a free slot has no owner.
        return Entries.packed(data[:filled], cuts[:filled], lengths, tags, counts, owners[owners != 0])

    def clear(self) -> None:
        self._slots[:] = self._owners[:] = 0
        self._size = self._arena_size = 0


def factorize(entries: Kind) -> tuple[np.ndarray, Kind]:
    """Give equal entries one number. Returns each entry's number, and the distinct entries with summed counts."""
    ids = np.empty(len(entries), np.int64)
    table = CountTable(min(len(entries) // 4, 1 << 20))
    table.add(entries, ids=ids)
    example = np.empty(len(table), np.int64)
    counts = np.zeros(len(table), np.int64)
    example[ids] = np.arange(len(ids))
    np.add.at(counts, ids, entries.counts)
    return ids, replace(entries.take(example), counts=counts)


def places_among(distinct: Entries, entries: Entries) -> np.ndarray:
    """Each entry's index among the distinct ones, or -1."""
    table = CountTable(len(distinct))
    ids = np.empty(len(entries), np.int64)
    table.add(distinct, ids=np.empty(len(distinct), np.int64))
    table.add(entries, ids=ids)
    return np.where(ids < len(distinct), ids, -1)


def _empty_slots(size: int) -> np.ndarray:
    # Aligned, so that no slot lies across two cache lines.
    words = np.zeros(4 * size + 4, np.uint64)
    skip = -words.ctypes.data % _SLOT_BYTES // 8
    return words[skip : skip + 4 * size]


@inline
def _as_bits(cuts: np.uint64) -> np.uint64:
    # The product moves the lowest bit of each of eight bytes into the top byte.
    return cuts * np.uint64(0x0102040810204080) >> np.uint64(56)


@inline
def _cut_bits(cuts: np.ndarray, start: int, length: int) -> np.uint64:
    return _as_bits(load_word(cuts, start, length))


@inline
def _cut_bytes(bits: np.uint64) -> np.uint64:
    """The inverse of `_as_bits`: each of eight bits becomes a byte."""
    each_alone = (bits & np.uint64(0xFF)) * np.uint64(0x0101010101010101) & np.uint64(0x8040201008040201)
    return (each_alone + np.uint64(0x7F7F7F7F7F7F7F7F)) >> np.uint64(7) & np.uint64(0x0101010101010101)


@inline
def _home(first: np.uint64, second: np.uint64, meta: np.uint64, slots: np.ndarray, salt: int) -> np.uint64:
    """Where a key's search starts, as an index into `slots`."""
    if meta & np.uint64(0xFFFF) > _INLINE_BYTES:
        second = np.uint64(0)
    # By the hash's top bits, so that a table that grows is written from start to end.
    top = mix(mix(mix(np.uint64(salt), meta), first), second) >> np.uint64(32)
    return (top * np.uint64(len(slots) >> 2) >> np.uint64(32)) << np.uint64(2)


@inline
def _hash_long_key(state: np.uint64, data: np.ndarray, cuts: np.ndarray, start: int, length: int) -> np.uint64:
    for step in range(0, length, 8):
        word = load_word(data, start + step, length - step)
        if len(cuts):
            word += load_word(cuts, start + step, length - step) << np.uint64(7)
        state = mix(state, word)
    return state


@inline
def _is_in_arena(arena: np.ndarray, place: int, data: np.ndarray, cuts: np.ndarray, start: int, length: int) -> bool:
    difference = np.uint64(0)
    for step in range(0, length, 8):
        difference |= load_word(arena, place + step, length - step) ^ load_word(data, start + step, length - step)
        if len(cuts):
            difference |= arena[place + length + (step >> 3)] ^ _cut_bits(cuts, start + step, length - step)
    return bool(difference == 0)


@kernel
def _add(
    data: np.ndarray,
    cuts: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    tags: np.ndarray,
    counts: np.ndarray,
    owners: np.ndarray,
    done: int,
    stop: int,
    slots: np.ndarray,
    slot_owners: np.ndarray,
    salt: int,
    arena: np.ndarray,
    size: int,
    arena_size: int,
    ahead: np.ndarray,
    ids: np.ndarray,
) -> tuple[int, int, int]:
    """Add entries from `done` until `stop` or a full table. Returns how far it got, and the new sizes.

    Each block of entries is gone through three times, so that memory is fetched before it is needed.
    """
    has_cuts, wrap, capacity = len(cuts) > 0, np.uint64(len(slots) - 4), int(_MAX_LOAD * len(slots) / 4)
    compared = ~_DOCUMENTS if has_cuts else ~np.uint64(0)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for block in range(done, stop, _AHEAD):
        width = min(_AHEAD, stop - block)
        # Build each key, and ask for its slot.
        for lane in range(width):
            index = np.uint64(block + lane)
            start, length = starts[index], ends[index] - starts[index]
            meta = np.uint64(length) | np.uint64(tags[index]) << np.uint64(32)
            if length <= _INLINE_BYTES:
                first, second = load_two_words(data, start, length)
                if has_cuts:
                    low, high = load_two_words(cuts, start, length)
                    meta |= _as_bits(low) << np.uint64(16) | _as_bits(high) << np.uint64(24)
            else:
                first, second = _hash_long_key(meta & compared, data, cuts, start, length), np.uint64(0)
            slot = _home(first, second, meta & compared, slots, salt)
            prefetch(slots, slot)
            if has_cuts:
                prefetch(slot_owners, slot >> two)
            ahead[lane, 0], ahead[lane, 1], ahead[lane, 2], ahead[lane, 3] = first, second, meta, slot

        for lane in range(width):
            # For a long key, this is most likely its place in the arena. For a short one it does no harm.
            prefetch(arena, slots[ahead[lane, 3] + one] & np.uint64(len(arena) - 1))

        # Find each key or the first free slot after it, and add to that.
        for lane in range(width):
            index = np.uint64(block + lane)
            first, second, meta, slot = ahead[lane, 0], ahead[lane, 1], ahead[lane, 2], ahead[lane, 3]
            start, length = starts[index], int(np.int64(meta & np.uint64(0xFFFF)))
            while slots[slot + two] != 0:
                if ((slots[slot + two] ^ meta) & compared == 0) & (slots[slot] == first):
                    if length <= _INLINE_BYTES:
                        if slots[slot + one] == second:
                            break
                    elif _is_in_arena(arena, int(np.int64(slots[slot + one])), data, cuts, start, length):
                        break
                slot = (slot + np.uint64(4)) & wrap
            if slots[slot + two] == 0:
                if size >= capacity or arena_size + 2 * MAX_PRETOKEN_BYTES > len(arena):
                    return block + lane, size, arena_size
                if length > _INLINE_BYTES:
                    second = np.uint64(arena_size)
                    copy_bytes(data, start, arena, arena_size, length)
                    arena_size += length
                    for step in range(0, length, 8):
                        arena[arena_size] = _cut_bits(cuts, start + step, length - step) if has_cuts else 0
                        arena_size += 1
                slots[slot], slots[slot + one], slots[slot + two] = first, second, meta & compared
                slots[slot + three] = size if len(ids) else 0
                size += 1
            if has_cuts:
                # Two short rows are never copies. A row's first occurrence of a word is the one that has documents.
                are_firsts = (slots[slot + two] & _DOCUMENTS != 0) & (meta & _DOCUMENTS != 0)
                is_another_row = are_firsts & (owners[index] & SHORT != 0)
                slot_owners[slot >> two] = SEVERAL if is_another_row else both(slot_owners[slot >> two], owners[index])
            documents = min((slots[slot + two] & ~compared) + (meta & ~compared), _DOCUMENTS)
            slots[slot + two] = meta & compared | documents
            if len(ids):
                ids[index] = slots[slot + three]
            else:
                slots[slot + three] += np.uint64(counts[index])
    return stop, size, arena_size


@kernel
def _rehash(old: np.ndarray, old_owners: np.ndarray, slots: np.ndarray, owners: np.ndarray, salt: int) -> None:
    compared = ~_DOCUMENTS if len(owners) else ~np.uint64(0)
    for source in range(0, len(old), 4):
        if old[source + 2] != 0:
            slot = np.int64(_home(old[source], old[source + 1], old[source + 2] & compared, slots, salt))
            while slots[slot + 2] != 0:
                slot = (slot + 4) & (len(slots) - 4)
            for word in range(4):
                slots[slot + word] = old[source + word]
            if len(owners):
                owners[slot >> 2] = old_owners[source >> 2]


@kernel
def _unload(
    slots: np.ndarray,
    arena: np.ndarray,
    data: np.ndarray,
    cuts: np.ndarray,
    lengths: np.ndarray,
    tags: np.ndarray,
    counts: np.ndarray,
) -> int:
    entry = filled = 0
    for slot in range(0, len(slots), 4):
        meta = slots[slot + 2]
        if meta == 0:
            continue
        length = int(np.int64(meta & np.uint64(0xFFFF)))
        if length <= _INLINE_BYTES:
            # Always all 16 bytes. The next entry overwrites the excess.
            for half in range(2):
                store_word(data, filled + 8 * half, slots[slot + half])
                store_word(cuts, filled + 8 * half, _cut_bytes(meta >> np.uint64(16 + 8 * half)))
        else:
            place = np.int64(slots[slot + 1])
            copy_bytes(arena, place, data, filled, length)
            for step in range(0, length, 8):
                store_word(cuts, filled + step, _cut_bytes(np.uint64(arena[place + length + (step >> 3)])))
        lengths[entry], tags[entry], counts[entry] = length, meta >> np.uint64(32), slots[slot + 3]
        entry, filled = entry + 1, filled + length
    return filled
