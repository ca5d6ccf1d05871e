"""Text to the ids of a tokenizer's file, by our kernels where they apply and by `tokenizers` where they do not."""

import hashlib
import json
from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from tokenizers import Tokenizer

from ..core.jit import Function, kernel, offsets_of, read_only
from ..core.limits import MAX_PRETOKEN_BYTES, MAX_PRETOKEN_CHARACTERS
from ..tokenizer.components import is_byte_wordpiece
from ..tokenizer.cutting import all_character_classes, character_classes, finder
from ..tokenizer.loading import encode, special_tokens_of
from ..tokenizer.patterns import PRESETS
from ..tokenizer.pipeline import normalizing_function
from ..tokenizer.pretokens import FinderArguments, PreTokenizer, has_fewer_cuts, preset_of, special_tokens_in_model
from ..tokenizer.tokens import spell, token_of
from .added import AS_TEXT, NO_ID, AddedTokenFinder, Segments, search_for
from .matching import SPARE_IDS, Cache, CacheFields, TrieFields, match_pretokens
from .trie import Trie

# So many pre-tokens are cut and then matched, while they are in the processor's nearest caches.
_BLOCK_SIZE = 1 << 12
# A kernel returns after so many blocks, so that Ctrl-C is noticed.
_BLOCKS_AT_ONCE = 1 << 8
# A text of up to this many bytes takes a way with less Python.
_SHORT_BYTES = 1 << 10

# The segment and the position to go on from, and the numbers of ids and of segments that have got some.
_Progress = tuple[int, int, int, int]
_AT_THE_START: _Progress = (0, 0, 0, 0)


class Encoded(NamedTuple):
    """The ids of text `i` are `ids[offsets[i]:offsets[i + 1]]`."""

    ids: np.ndarray
    offsets: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Encoded"], expected_ids: int) -> "Encoded":
        """Each part is copied as it comes, while it is in the processor's cache, and its memory is used again."""
        ids, offsets, count = np.empty(expected_ids, np.int32), [np.zeros(1, np.int64)], 0
        for part in parts:
            end = count + len(part.ids)
            if end > len(ids):
                earlier, ids = ids[:count], np.empty(2 * end, np.int32)
                ids[:count] = earlier
            ids[count:end] = part.ids
            offsets.append(part.offsets[1:] + count)
            count = end
        ids.resize(count, refcheck=False)
        return cls(ids, np.concatenate(offsets))

    def lists(self) -> list[list[int]]:
        return [self.ids[start:end].tolist() for start, end in pairwise(self.offsets.tolist())]


@cache
def _encoding_kernel(preset: str) -> Function:
    """Cutting and matching in one kernel, so that threads seldom wait for the GIL."""
    find = finder(preset)

    def encode_segments(
        data: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        rules: FinderArguments,
        found: np.ndarray,
        trie: TrieFields,
        slots: CacheFields,
        ids: np.ndarray,
        id_starts: np.ndarray,
        progress: _Progress,
    ) -> _Progress:
        """Fill `ids`, and `id_starts` for each segment. No segment is empty, and one more start lies past the text."""
        segment, position, filled, segments_begun = progress
        for _ in range(_BLOCKS_AT_ONCE):
            if segment == len(ends):
                break
            count, segment, position = find(
                data, starts[:-1], ends, segment, position, np.int64(_BLOCK_SIZE), found, *rules
            )
            filled, segments_begun = match_pretokens(
                data, found[0][:count], found[1][:count], trie, slots, ids, filled, starts, id_starts, segments_begun
            )
        return segment, position, filled, segments_begun

    # The cache keeps one version of the kernel of each name.
    encode_segments.__name__ = encode_segments.__qualname__ = f"encode_{preset}"
    return kernel(encode_segments)


class _Workspace:
    """What one thread needs while it encodes."""

    def __init__(self, pretokens: PreTokenizer, trie: Trie) -> None:
        self._pretokens, self._kernel = pretokens, _encoding_kernel(pretokens.pattern)
        self._buffers = np.empty((2, _BLOCK_SIZE + MAX_PRETOKEN_BYTES), np.int64), tuple(trie), tuple(Cache.empty())

        # Copying a short text into an array is quicker than making arrays for it.
        data, end = np.zeros(_SHORT_BYTES, np.uint8), np.zeros(1, np.int64)
        ids = np.empty(_SHORT_BYTES + SPARE_IDS, np.int32)
        self._short_text, self._short_end, self._short_ids = data.data, end.data, ids.data
        segment = read_only(data), read_only(np.array([0, _SHORT_BYTES])), read_only(end)
        # This is the table that `encode_short` completes.
        rules = pretokens.finder_arguments(segment[0][:0], character_classes(segment[0][:0]))
        self._short_arguments = *segment, rules, *self._buffers, ids, np.empty(1, np.int64), _AT_THE_START

    def encode_short(self, text: bytes) -> list[int]:
        """For a normalized text with no added token."""
        all_character_classes()
        self._short_text[: len(text)] = text
        self._short_end[0] = len(text)
        _, _, filled, _ = self._kernel(*self._short_arguments)
        return self._short_ids[:filled].tolist()

    def encode_segments(self, data: np.ndarray, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The segments' ids, and where those of each one end."""
        is_filled = segments.starts < segments.ends
        starts = np.append(segments.starts[is_filled], len(data))
        data, starts, ends = map(read_only, (data, starts, segments.ends[is_filled]))
        rules = self._pretokens.finder_arguments(data, character_classes(data))
        # Room that is never written takes no memory.
        ids = np.empty(len(data) + SPARE_IDS, np.int32)
        id_starts = np.empty(len(starts), np.int64)
        segment, _, filled, _ = progress = _AT_THE_START
        while segment < len(ends):
            progress = self._kernel(data, starts, ends, rules, *self._buffers, ids, id_starts, progress)
            segment, _, filled, _ = progress
        id_starts[-1] = filled
        return ids[:filled], id_starts[np.cumsum(is_filled)]


class Engine:
    """All that is large about encoding with one tokenizer.json, whichever special tokens are to be text."""

    def __init__(self, file: str, loaded: Tokenizer | None = None) -> None:
        self.file = file
        self.tokenizer = tokenizer = loaded or Tokenizer.from_str(file)
        stored = json.loads(file)
        self.is_ours = is_byte_wordpiece(tokenizer)
        self.normalize = normalizing_function(tokenizer.normalizer) if self.is_ours else None
        self.added, self.special_ids = tokenizer.get_added_tokens_decoder(), special_tokens_of(tokenizer)
        vocabulary = stored["model"]["vocab"] if self.is_ours else tokenizer.get_vocab()
        if self.is_ours:
            # Sorting the names alone is quick, and leaves little to do for the digest and the trie.
            vocabulary = stored["model"]["vocab"] = {name: vocabulary[name] for name in sorted(vocabulary)}
        self.n_vocab: int = max(chain(vocabulary.values(), self.added)) + 1
        self.trims_offsets = '"trim_offsets": true' in json.dumps(stored["post_processor"])
        deciding = {name: stored[name] for name in ("normalizer", "pre_tokenizer", "added_tokens", "model")}
        # A manifest names its tokenizer by this.
        self.digest = "sha256:" + hashlib.sha256(json.dumps(deciding, sort_keys=True).encode()).hexdigest()
        self.has_flags = np.zeros(self.n_vocab + 1, np.bool_)
        for index, token in self.added.items():
            self.has_flags[index] = token.lstrip or token.rstrip or token.single_word
        # Taking one from a list and putting it back needs no lock, which a fork could leave locked.
        self.idle: list[_Workspace] = []

        self.pretokens = _preset_for_kernels(tokenizer) if self.is_ours else None
        # The kernels know nothing of the cuts in these names, so `tokenizers` encodes any text that has one.
        self.left_whole = self.pretokens.left_whole(special_tokens_in_model(tokenizer)) if self.pretokens else []
        if self.pretokens is not None:
            try:
                self._trie = Trie.of_vocabulary(vocabulary, self.pretokens.prefix)
            except OverflowError:
                self.pretokens = None

    def __reduce__(self) -> tuple[Callable[[str], "Engine"], tuple[str]]:
        return engine_for, (self.file,)

    @cached_property
    def bytes_by_id(self) -> dict[int, bytes]:
        """For a tokenizer of ours. Of two ids for one text, the bare form comes last."""
        prefix = self.tokenizer.model.continuing_subword_prefix
        names = {index: name for name, index in self.tokenizer.get_vocab().items() if index not in self.added}
        tokens = {index: token_of(name, prefix) for index, name in names.items()}
        by_form = sorted((-token[1], index, token[0]) for index, token in tokens.items() if token)
        added = {index: token.content.encode() for index, token in self.added.items()}
        return {index: text for _, index, text in by_form} | added

    @cached_property
    def token_sizes(self) -> np.ndarray:
        sizes = np.zeros(self.n_vocab, np.int32)
        sizes[list(self.bytes_by_id)] = list(map(len, self.bytes_by_id.values()))
        return sizes

    def take_workspace(self) -> _Workspace:
        assert self.pretokens is not None
        try:
            return self.idle.pop()
        except IndexError:
            return _Workspace(self.pretokens, self._trie)


@lru_cache(maxsize=2)
def engine_for(file: str) -> Engine:
    """A worker may unpickle the same encoder for each of its tasks, so this is kept."""
    return Engine(file)


class Encoding:
    """For any tokenizer.json. The special tokens in `as_text` are encoded as any other text is."""

    def __init__(self, engine: Engine, as_text: frozenset[str] = frozenset()) -> None:
        self.engine, self.as_text = engine, as_text
        self._normalize, self._pretokens = engine.normalize, engine.pretokens
        before: dict[str, int] = {}
        after: dict[str, int] = {}
        for index, token in engine.added.items():
            name = self._normalize(token.content) if token.normalized and self._normalize else token.content
            (after if token.normalized else before)[name] = AS_TEXT if token.content in as_text else index
        # Added tokens are looked for before the text is normalized, and those that say so after it.
        self._finders = AddedTokenFinder(before), AddedTokenFinder(after)
        self._names_left_whole = AddedTokenFinder(dict.fromkeys(engine.left_whole, 0))
        names = [name for name, index in [*before.items(), *after.items()] if index != AS_TEXT]
        self._find_added = search_for(frozenset([*names, *engine.left_whole]))

    @property
    def tokenizer(self) -> Tokenizer:
        return _with_special_tokens_as_text(self.engine.file, self.as_text) if self.as_text else self.engine.tokenizer

    @property
    def has_kernels(self) -> bool:
        return self._pretokens is not None

    @property
    def forgets_at_spaces(self) -> bool:
        """Whether ids depend on nothing far before the end of a word. Superwords count from the start of their run."""
        by_words = self._pretokens is not None and self._pretokens.pattern in PRESETS.keys() - {"none"}
        has_phrases = any(" " in token.content.strip() for token in self.engine.added.values())
        return (by_words or not self.engine.is_ours) and not has_phrases

    def encode_text(self, text: str) -> list[int]:
        """Raises UnicodeEncodeError for a lone surrogate."""
        data = text.encode()
        if self._pretokens is None or len(data) > _SHORT_BYTES or self._find_added(text):
            return self.encode_bytes([data]).ids.tolist()
        if self._normalize:
            text = self._normalize(text)
            normalized = text.encode()
            if len(normalized) > _SHORT_BYTES or self._find_added(text):
                return self.encode_bytes([data]).ids.tolist()
            data = normalized
        space = self.engine.take_workspace()
        ids = space.encode_short(data)
        self.engine.idle.append(space)
        return ids

    def encode_bytes(self, texts: list[bytes]) -> Encoded:
        sizes = np.fromiter(map(len, texts), np.int64, len(texts))
        return self.encode_buffers(np.frombuffer(b"".join(texts), np.uint8), offsets_of(sizes))

    def encode_buffers(self, data: np.ndarray, offsets: np.ndarray) -> Encoded:
        """Text `i` is `data[offsets[i]:offsets[i + 1]]`, in valid UTF-8."""
        rows = np.arange(len(offsets) - 1)
        if self._pretokens is None:
            return encode_with_tokenizers(self.tokenizer, data, offsets, rows)
        segments = self._finders[0].split(data, Segments.of(offsets[:-1], offsets[1:], rows))
        text = data
        if self._normalize:
            text, segments = _normalized(data, segments, self._normalize)
        segments = self._finders[1].split(text, segments)

        space = self.engine.take_workspace()
        ids, id_ends = space.encode_segments(text, segments)
        self.engine.idle.append(space)
        is_followed = segments.followed_by != NO_ID
        if is_followed.any():
            ids = np.insert(ids, id_ends[is_followed], segments.followed_by[is_followed])
            id_ends = id_ends + np.cumsum(is_followed)
        last_segments = np.searchsorted(segments.rows, rows, "right") - 1
        encoded = Encoded(ids, np.append(0, id_ends[last_segments]))
        # Flags make a token depend on the characters around it.
        flagged = segments.rows[self.engine.has_flags[segments.followed_by]]
        redone = np.union1d(flagged, self._rows_with_whole_names(text, segments))
        return self._with_rows_redone(encoded, data, offsets, redone) if len(redone) else encoded

    def _rows_with_whole_names(self, data: np.ndarray, segments: Segments) -> np.ndarray:
        found = self._names_left_whole.split(data, Segments.of(*segments[:3]))
        return found.rows[found.followed_by != NO_ID]

    def pretoken_starts(self, data: np.ndarray) -> tuple[np.ndarray, bool]:
        """Where pre-tokens start, and whether that is sure. It is not if something changes the text before the cuts."""
        if self._pretokens is None:
            cutter = self.tokenizer.pre_tokenizer
            pieces = cutter.pre_tokenize_str(str(data.data, "utf-8")) if cutter else []
            characters = np.flatnonzero(data & 0xC0 != 0x80)
            return characters[[start for _, (start, _) in pieces]], False
        whole = Segments.of(np.array([0]), np.array([len(data)]), np.array([0]))
        segments = self._finders[1].split(data, self._finders[0].split(data, whole))
        starts = [block.starts.copy() for block in self._pretokens.blocks(data, segments.starts, segments.ends)]
        is_redone = self.engine.has_flags[segments.followed_by].any() or len(
            self._rows_with_whole_names(data, segments)
        )
        return np.concatenate(starts), not self._normalize and not is_redone

    def _with_rows_redone(self, encoded: Encoded, data: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> Encoded:
        redone = encode_with_tokenizers(self.tokenizer, data, offsets, rows)
        parts = np.split(encoded.ids, encoded.offsets[1:-1])
        for row, ids in zip(rows.tolist(), np.split(redone.ids, redone.offsets[1:-1]), strict=True):
            parts[row] = ids
        return Encoded(np.concatenate(parts), offsets_of(np.fromiter(map(len, parts), np.int64, len(parts))))


def encode_with_tokenizers(tokenizer: Tokenizer, data: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> Encoded:
    """The ids of these rows' texts, for any tokenizer."""
    texts = [str(data.data[offsets[row] : offsets[row + 1]], "utf-8") for row in rows.tolist()]
    lists = [encoding.ids for encoding in encode(tokenizer, texts)]
    id_offsets = offsets_of(np.fromiter(map(len, lists), np.int64, len(lists)))
    return Encoded(np.fromiter(chain.from_iterable(lists), np.int32, id_offsets[-1]), id_offsets)


def _preset_for_kernels(tokenizer: Tokenizer) -> PreTokenizer | None:
    """Kernels need a pattern that they know, and a file that never gives its unknown token."""
    preset = None if has_fewer_cuts(tokenizer) else preset_of(tokenizer)
    if preset is None:
        return None
    names = {form + spell(bytes([byte])) for byte in range(256) for form in ("", preset.prefix)}
    # Files of version 0.1 allow just the longest pre-token of "gpt2": a space and a run of four-byte characters.
    longest = 1 + 4 * MAX_PRETOKEN_CHARACTERS if preset.pattern == "gpt2" else MAX_PRETOKEN_BYTES
    has_every_byte = all(tokenizer.model.token_to_id(name) is not None for name in names)
    return preset if has_every_byte and tokenizer.model.max_input_chars_per_word >= longest else None


@lru_cache(maxsize=2)
def _with_special_tokens_as_text(file: str, as_text: frozenset[str]) -> Tokenizer:
    """`tokenizers` can take only all special tokens as text, so the others are made ordinary added tokens."""
    description = json.loads(file)
    for token in description["added_tokens"]:
        token["special"] = token["content"] in as_text
    tokenizer = Tokenizer.from_str(json.dumps(description))
    # The model itself could match a name, as Unigram does, and WordPiece in files of earlier releases. A byte must keep
    # its token, and the model its unknown one.
    model = description["model"]
    hidden = {name for name in as_text if len(name) > 1 and name != model.get("unk_token")}
    if model["type"] == "Unigram":
        model["vocab"] = [["\0 \0" + name if name in hidden else name, score] for name, score in model["vocab"]]
    elif model["type"] != "BPE":
        model["vocab"] = {name: index for name, index in model["vocab"].items() if name not in hidden}
    tokenizer.model = Tokenizer.from_str(json.dumps({"model": model})).model
    tokenizer.encode_special_tokens = True
    return tokenizer


def _normalized(data: np.ndarray, segments: Segments, normalize: Callable[[str], str]) -> tuple[np.ndarray, Segments]:
    bounds = zip(segments.starts.tolist(), segments.ends.tolist(), strict=True)
    texts = [normalize(str(data.data[start:end], "utf-8")).encode() for start, end in bounds]
    offsets = offsets_of(np.fromiter(map(len, texts), np.int64, len(texts)))
    return np.frombuffer(b"".join(texts), np.uint8), segments._replace(starts=offsets[:-1], ends=offsets[1:])
