"""`Encoder`: a tokenizer's ids at the speed of our kernels, under the names that tiktoken uses."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from operator import index, length_hint
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ..core.arrow import list_array
from ..core.errors import ByteSpanError
from ..core.jit import offsets_of
from ..core.libraries import is_instance
from ..core.parallel import ending_threads, imap, run_all, thread_count
from ..corpus import text_buffers
from ..corpus.corpus import Rows, stored_bytes
from ..corpus.records import as_strings, holds_text
from ..tokenizer.loading import (
    TokenizerLike,
    eos_token_of,
    load_tokenizer,
    require_ours,
    special_tokens_of,
    unknown_eos,
)
from .added import search_for
from .engine import Encoded, Encoding, Engine, engine_for

AllowedSpecial = Literal["all"] | Set[str]
DisallowedSpecial = Literal["all"] | Collection[str] | None
# A thread takes about this much text at a time. A row counts for a little even if it is empty.
_JOB_BYTES, _ROW_BYTES = 1 << 20, 16


class UnknownTokenError(ByteSpanError, KeyError):
    """An id or a string that is no token. tiktoken raises a KeyError for it."""

    __str__ = ByteSpanError.__str__


class NotTextError(ByteSpanError, TypeError):
    """Something other than a string was to be encoded. tiktoken raises a TypeError for it."""


class Encoder:
    """Gives the ids of a tokenizer's file, many times faster than `tokenizers` does. It adds no template.

    It stands in for a `tiktoken.Encoding`, whose methods keep their arguments and their meaning here. It can be
    pickled, shared by threads, and used after a fork.

    Args:
        tokenizer: One of our tokenizers, or its folder, its tokenizer.json or its Hub name.
        eos_token: What `eot_token` is. By default it is the config's EOS, or the one that the file leaves no doubt of.

    Raises:
        ByteSpanError: If it cannot be loaded, or is not one of ours.

    >>> from bytespan_hf import ByteSpanTrainer
    >>> tokenizer = ByteSpanTrainer(520, show_progress=False).train_from_iterator(["the cat sat on the mat"] * 9)
    >>> encoder = Encoder(tokenizer)
    >>> encoder.encode("the cat") == tokenizer.encode("the cat")
    True
    >>> encoder.decode(encoder.encode("Done.<|endoftext|>", allowed_special="all"))
    'Done.<|endoftext|>'
    """

    # What it was made from, which may have a chat template. A pickle leaves that out.
    source: TokenizerLike | None = None

    def __init__(self, tokenizer: TokenizerLike, *, eos_token: str | None = None) -> None:
        backend = load_tokenizer(tokenizer)
        require_ours(backend)
        self.source, self._file = tokenizer, backend.to_str()
        self.special_ids = special_tokens_of(backend)
        self.eos_token = eos_token or eos_token_of(tokenizer, backend)
        self.n_vocab: int = max(backend.get_vocab().values()) + 1

    def __getstate__(self) -> dict[str, Any]:
        # All else is made on first use, and would change the fingerprint by which `datasets` caches its work.
        return {name: getattr(self, name) for name in ("_file", "special_ids", "eos_token", "n_vocab")}

    def __repr__(self) -> str:
        return f"<Encoder of {self.n_vocab:,} tokens>"

    @cached_property
    def special_tokens_set(self) -> set[str]:
        return set(self.special_ids)

    @property
    def digest(self) -> str:
        """A hash of all that decides the ids, by which a manifest names its tokenizer."""
        return self.engine.digest

    @property
    def name(self) -> str:
        """The same for all encoders with the same ids."""
        return f"bytespan-{self.digest.partition(':')[2][:12]}"

    @property
    def max_token_value(self) -> int:
        return self.n_vocab - 1

    @property
    def eot_token(self) -> int:
        """The id of the tokenizer's EOS."""
        if self.eos_token is None:
            raise UnknownTokenError(unknown_eos(self.special_ids))
        return self.encode_single_token(self.eos_token)

    @cached_property
    def token_bytes(self) -> np.ndarray:
        """How many bytes of text each id stands for, with 0 for a special token. Bits per byte divide by these."""
        sizes = self.engine.token_sizes.copy()
        sizes[list(self.special_ids.values())] = 0
        return sizes

    def encode_ordinary(self, text: str) -> list[int]:
        """The ids of a text, in which a special token's name is text like any other."""
        return _encode(self._ordinary, text)

    def encode(
        self,
        text: str,
        *,
        allowed_special: AllowedSpecial = frozenset(),
        disallowed_special: DisallowedSpecial = "all",
    ) -> list[int]:
        """The ids of a text.

        Args:
            text: A lone surrogate in it is taken for U+FFFD.
            allowed_special: The special tokens whose names stand for them. With "all", the ids are `AutoTokenizer`'s.
            disallowed_special: Those whose names are refused. By default that is all others. The rest are text.

        Returns:
            The ids.

        Raises:
            ByteSpanError: If the text holds a name that is disallowed. It is a ValueError.
        """
        return _encode(self._checked([text], allowed_special, disallowed_special), text)

    def encode_to_numpy(
        self,
        text: str,
        *,
        allowed_special: AllowedSpecial = frozenset(),
        disallowed_special: DisallowedSpecial = "all",
    ) -> np.ndarray:
        """`encode`, as an array of uint32."""
        encoding = self._checked([text], allowed_special, disallowed_special)
        return encoding.encode_bytes(_as_bytes([text], _mended_bytes)).ids.astype(np.uint32)

    @ending_threads()
    def encode_ordinary_batch(self, text: list[str], *, num_threads: int = 8) -> list[list[int]]:
        """`encode_ordinary` for each text, on up to so many threads."""
        return _encode_batch(self._ordinary, list(text), num_threads)

    @ending_threads()
    def encode_batch(
        self,
        text: list[str],
        *,
        num_threads: int = 8,
        allowed_special: AllowedSpecial = frozenset(),
        disallowed_special: DisallowedSpecial = "all",
    ) -> list[list[int]]:
        """`encode` for each text, on up to so many threads."""
        texts = list(text)
        return _encode_batch(self._checked(texts, allowed_special, disallowed_special), texts, num_threads)

    @ending_threads()
    def encode_to_arrow(
        self,
        texts: Iterable[str | None] | pa.Array | pa.ChunkedArray,
        num_threads: int | None = None,
        *,
        allowed_special: AllowedSpecial = frozenset(),
    ) -> pa.Array:
        """The quickest way to encode many texts.

        Args:
            texts: Strings, or an Arrow column of them. A null has no ids, and a lone surrogate is taken for U+FFFD.
            num_threads: By default, one for each core.
            allowed_special: The special tokens whose names stand for them, or "all". Other names are text.

        Returns:
            An Arrow list of int32 ids for each text.

        Raises:
            ByteSpanError: If a text is not a string, or a column's bytes are not UTF-8.
        """
        encoding, threads = self._checked([], allowed_special, ()), thread_count(num_threads)
        if isinstance(texts, pa.Array | pa.ChunkedArray):
            parts = imap(lambda job: encoding.encode_buffers(*job), _jobs_in_column(texts), threads)
            size = stored_bytes(texts)
        elif isinstance(texts, str | bytes | Mapping):
            raise NotTextError(f"texts is a {type(texts).__name__}. Give a list of strings, or an Arrow column.")
        else:
            jobs = _jobs(list(texts))
            parts = imap(lambda job: encoding.encode_bytes(_as_bytes(job, _bytes_or_none)), jobs, threads)
            size = len(jobs) * _JOB_BYTES
        return list_array(*Encoded.joined(parts, expected_ids=size // 2))

    def __call__(self, batch: Any) -> Any:
        """Add "input_ids" for the "text" of a row or a batch, as `datasets.map` and Ray's `map_batches` ask.

        The ids are those of `encode_to_arrow`. It takes one thread, since those libraries have workers of their own.
        """
        if is_instance(batch, "polars", "DataFrame"):
            ids = self(batch.to_arrow())["input_ids"]
            return batch.with_columns(input_ids=type(batch["text"])(ids))
        columns = batch.column_names if isinstance(batch, pa.Table) else list(batch.keys())
        if "text" not in columns:
            raise ByteSpanError(f'The encoder needs a column called "text", and these are: {columns}. Rename one.')
        texts = batch["text"]
        if isinstance(batch, pa.Table):
            others = batch.select([name for name in columns if name != "input_ids"])
            return others.append_column("input_ids", self.encode_to_arrow(texts, 1))
        is_row = isinstance(texts, str | None)
        lists = self.encode_to_arrow([texts] if is_row else texts, 1)
        ids = np.split(np.from_dlpack(lists.values), np.from_dlpack(lists.offsets)[1:-1].tolist())[: len(lists)]
        added = {"input_ids": ids[0] if is_row else ids}
        if is_instance(batch, "pandas", "DataFrame"):
            return batch.assign(**added)
        # `datasets` keeps the other columns itself, and would have to decode them if they were read here.
        return {**batch, **added} if isinstance(batch, dict) or not isinstance(batch, Mapping) else added

    def encode_single_token(self, text_or_bytes: str | bytes) -> int:
        """The id of the token with exactly this text, which may be special. Of two forms, it is the bare one."""
        data = text_or_bytes.encode() if isinstance(text_or_bytes, str) else bytes(text_or_bytes)
        if data not in self._ids_by_bytes:
            raise UnknownTokenError(f"{text_or_bytes!r} is not one token. Use encode().")
        return self._ids_by_bytes[data]

    def decode_single_token_bytes(self, token: int) -> bytes:
        """The text of one id, without any prefix."""
        return self.decode_bytes([token])

    def decode_bytes(self, tokens: Sequence[int]) -> bytes:
        """The text of these ids, with the names of special tokens."""
        ids = tokens.tolist() if hasattr(tokens, "tolist") else tokens
        try:
            return b"".join(map(self.engine.bytes_by_id.__getitem__, map(index, ids)))
        except KeyError as error:
            raise UnknownTokenError(f"{error} is not an id of this tokenizer, which has {self.n_vocab:,}.") from None

    def decode(self, tokens: Sequence[int], errors: str = "replace") -> str:
        """`decode_bytes` as a string. `errors` says what becomes of a part of a character, as in `bytes.decode`."""
        return self.decode_bytes(tokens).decode(errors=errors)

    def decode_batch(
        self, batch: Sequence[Sequence[int]], *, errors: str = "replace", num_threads: int = 8
    ) -> list[str]:
        """`decode` for each list of ids. Threads would not speed it up."""
        return [self.decode(tokens, errors) for tokens in batch]

    def decode_bytes_batch(self, batch: Sequence[Sequence[int]], *, num_threads: int = 8) -> list[bytes]:
        """`decode_bytes` for each list of ids."""
        return list(map(self.decode_bytes, batch))

    def decode_tokens_bytes(self, tokens: Sequence[int]) -> list[bytes]:
        """The text of each id."""
        return list(map(self.decode_single_token_bytes, tokens))

    def decode_with_offsets(self, tokens: Sequence[int]) -> tuple[str, list[int]]:
        """The text, which must be whole characters, and for each id the character in which it starts."""
        pieces = self.decode_tokens_bytes(tokens)
        data = b"".join(pieces)
        characters = np.cumsum(np.frombuffer(data, np.uint8) & 0xC0 != 0x80) - 1
        return data.decode(), characters[offsets_of(np.array(list(map(len, pieces)), np.int64))[:-1]].tolist()

    def token_byte_values(self) -> list[bytes]:
        """The text of each token that is not special, sorted. One that has two forms is there twice."""
        return sorted(text for token, text in self.engine.bytes_by_id.items() if not self.is_special_token(token))

    def is_special_token(self, token: int) -> bool:
        added = self.engine.added.get(index(token))
        return added is not None and added.special

    def encoding(self, as_text: Iterable[str]) -> Encoding:
        """For this package's own use: what encodes, if these special tokens are to be text."""
        names = frozenset(as_text)
        if names not in self._encodings:
            self._encodings[names] = Encoding(self.engine, names)
        return self._encodings[names]

    @cached_property
    def engine(self) -> Engine:
        return engine_for(self._file)

    @cached_property
    def _encodings(self) -> dict[frozenset[str], Encoding]:
        return {}

    @cached_property
    def _ordinary(self) -> Encoding:
        return self.encoding(self.special_ids)

    def _checked(self, texts: list[str], allowed: AllowedSpecial, disallowed: DisallowedSpecial) -> Encoding:
        for name, value in (("allowed_special", allowed), ("disallowed_special", disallowed)):
            if isinstance(value, str) and value != "all":
                raise NotTextError(f'{name}={value!r} cannot be used. Give "all", or a set such as {{{value!r}}}.')
        as_text = frozenset(() if allowed == "all" else self.special_ids.keys() - set(allowed))
        find = search_for(as_text if disallowed == "all" else frozenset(disallowed or ()))
        for text in texts:
            if isinstance(text, str) and (found := find(text)):
                raise ByteSpanError(
                    f"The text holds {found[0]!r}, which is a disallowed special token. To encode it as that token, "
                    f"give allowed_special={{{found[0]!r}}}. To encode it as text, give disallowed_special=()."
                )
        return self.encoding(as_text) if allowed else self._ordinary

    @cached_property
    def _ids_by_bytes(self) -> dict[bytes, int]:
        return {text: token for token, text in self.engine.bytes_by_id.items()}


def mended(text: str) -> str:
    """As in tiktoken, two halves of a character become that character, and one alone becomes U+FFFD."""
    if not isinstance(text, str):
        raise NotTextError(f"The text is a {type(text).__name__}. Give a string.")
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _encode(encoding: Encoding, text: str) -> list[int]:
    try:
        return encoding.encode_text(text)
    except (UnicodeEncodeError, AttributeError):
        return encoding.encode_text(mended(text))


def _encode_batch(encoding: Encoding, texts: list[str], num_threads: int) -> list[list[int]]:
    def encode_job(job: list[str]) -> Encoded:
        return encoding.encode_bytes(_as_bytes(job, _mended_bytes))

    jobs = _jobs(texts)
    threads = max(1, min(thread_count(num_threads), thread_count(None), len(jobs)))
    return [ids for part in run_all(encode_job, jobs, threads) for ids in part.lists()]


def _as_bytes(texts: list[str], careful: Callable[[str], bytes]) -> list[bytes]:
    """No Python runs for each text, unless one of them is not a valid string. `careful` then converts them."""
    with suppress(UnicodeEncodeError, TypeError):
        return list(map(str.encode, texts))
    return list(map(careful, texts))


def _mended_bytes(text: str) -> bytes:
    return mended(text).encode()


def _bytes_or_none(text: Any) -> bytes:
    # pandas has NaN or NA for a null.
    is_null = text is None or (isinstance(text, float) and text != text) or type(text).__name__ == "NAType"
    return b"" if is_null else _mended_bytes(text)


def _rows_of_jobs(offsets: np.ndarray) -> Iterable[tuple[int, int]]:
    """For each job, its first row and the one after its last."""
    work = offsets + np.arange(len(offsets)) * _ROW_BYTES
    firsts = np.searchsorted(work, range(0, work[-1], _JOB_BYTES)).tolist()
    return pairwise(sorted({0, *firsts, len(offsets) - 1}))


def _jobs(texts: list[Any]) -> list[list[str]]:
    # Unlike `len`, this takes anything, and leaves the complaint to `_as_bytes`.
    lengths = np.fromiter(map(length_hint, texts), np.int64, len(texts))
    return [texts[first:last] for first, last in _rows_of_jobs(offsets_of(lengths))]


def _jobs_in_column(column: pa.Array | pa.ChunkedArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Buffers of text, and the offsets of the rows in them. Nothing is copied."""
    if not (holds_text(column.type) or column.type == pa.null()):
        raise NotTextError(f"The column holds {column.type}. Give one of strings.")
    first_row = 0
    for chunk in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        is_string = chunk.type in (pa.string(), pa.large_string())
        if not is_string and as_strings(pa.chunked_array([chunk])) is None:
            raise ByteSpanError("The column holds bytes that are not UTF-8. Convert the text to UTF-8.")
        data, offsets = text_buffers(Rows(pa.Table.from_arrays([chunk], ["text"]), first_row))
        for first, last in _rows_of_jobs(offsets):
            yield data[offsets[first] : offsets[last]], offsets[first : last + 1] - offsets[first]
        first_row += len(chunk)
