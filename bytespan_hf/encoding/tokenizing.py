"""From a corpus to a model's training data."""

import hashlib
import json
import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..core.errors import ByteSpanError, check_choice, check_integer, check_number
from ..core.libraries import is_instance
from ..core.output import claimed_folder, plural, printable
from ..core.parallel import ending_threads, thread_count
from ..core.paths import PathLike, Paths
from ..core.progress import Advance, Progress
from ..core.shard_folder import split_name
from ..corpus import CorpusLike, ErrorHandling, ReadOptions, Rows, TextColumn, repeatable, text_buffers
from ..corpus.fields import named_fields
from ..corpus.origin import Origin
from ..tokenizer.loading import TokenizerLike, chat_config_of, eos_token_of, load_tokenizer, unknown_eos
from .documents import DocumentEncoder
from .encoder import Encoder, mended
from .engine import Encoding, Engine
from .folder import VALIDATION, IdsFolder, split_of, total
from .shards import FEWEST_SEQUENCES
from .sources import Input, Source, input_of_data, input_of_paths
from .texts import Texts
from .validation import holdout_for
from .writing import finish, write_parts

_SHARD_BYTES = 1 << 30
# Corpora such as TinyStories have this between their documents, whatever the tokenizer.
_USUAL_EOS = "<|endoftext|>"


@ending_threads()
def tokenize_files(
    tokenizer: TokenizerLike | Encoder,
    files: Paths,
    output: PathLike,
    *,
    eos_token: str | bool = True,
    bos_token: str | bool | None = None,
    split_special_tokens: bool | None = None,
    validation: float | None = None,
    shuffle: int | None = None,
    shard_bytes: int | None = None,
    show_progress: bool = True,
    num_threads: int | None = None,
    **options: Unpack[ReadOptions],
) -> str:
    """Write the ids of a corpus as shards that Megatron reads. Each .bin is a flat array of ids.

    A row or a plain file is a document, however long it is. In a plain file, a line that is only the EOS ends one too.
    Chats go through the tokenizer's chat template. They and rows of "prompt" and "completion" get a .mask of the loss.

    Args:
        tokenizer: Any fast tokenizer, or its folder, its tokenizer.json or its Hub name.
        files: As in `read_files`.
        output: The folder. After an interruption, the same call goes on from its last shard.
        eos_token: The token after each document. True is the tokenizer's EOS, and False is none.
        bos_token: The token before each document. By default it is the one that the tokenizer's template puts there, if
            it does. False is none.
        split_special_tokens: Whether a special token's name in the text is text. By default it is, but documents that
            mostly start or end with one are refused. With False, it is that token.
        validation: The share of the documents to hold out, by their content. Of fewer than ten, it is the end of each.
        shuffle: A seed by which to shuffle the documents over all shards.
        shard_bytes: About how much text a shard holds, in whole documents. By default it is 1 GiB.
        show_progress: False prints nothing.
        num_threads: By default, one for each core.
        **options: Those of `read_files`. `split` also names the shards, and several splits can share a folder.

    Returns:
        A summary of what was read and written, to print. The folder's meta/manifest.json has the same for programs.

    Raises:
        ByteSpanError: If the files cannot be read, text would be left out, or `output` holds other work.

    >>> from pathlib import Path
    >>> from bytespan_hf import ByteSpanTrainer
    >>> tokenizer = ByteSpanTrainer(518, show_progress=False).train_from_iterator(["the cat sat"] * 99)
    >>> _ = Path("corpus.txt").write_text("the cat sat", encoding="utf-8")
    >>> print(tokenize_files(tokenizer, "corpus.txt", "ids", show_progress=False))  # doctest: +ELLIPSIS
    Read 1 file as plain text.
    Documents: 1 (11 bytes), each followed by <|endoftext|>
    Tokens: 4 as uint16 (2.75 bytes for each)
    Shards: 1 in ids
    ...
    """
    job = _Job.of(locals(), errors=options.get("errors"))
    return job.run(lambda: input_of_paths(files, job.threads, options), options.get("split"))


@ending_threads()
def tokenize_dataset(
    tokenizer: TokenizerLike | Encoder,
    dataset: CorpusLike,
    output: PathLike,
    *,
    eos_token: str | bool = True,
    bos_token: str | bool | None = None,
    split_special_tokens: bool | None = None,
    validation: float | None = None,
    shuffle: int | None = None,
    shard_bytes: int | None = None,
    show_progress: bool = True,
    num_threads: int | None = None,
    text_column: TextColumn = None,
    split: str | None = None,
    errors: ErrorHandling = "strict",
) -> str:
    """`tokenize_files` for any corpus that the trainer takes. It is read once, so it may be a stream.

    Args:
        dataset: A dataset of any kind, a frame, strings or rows, or a dict of those by label. Given a Ray dataset, the
            workers write the shards, so every node must see `output`.
        split: The name of the shards, and the split to take of a `DatasetDict`. By default it is the dataset's own.
        tokenizer, output, eos_token, bos_token, split_special_tokens, validation, shuffle: As in `tokenize_files`.
        shard_bytes, show_progress, num_threads, text_column, errors: Likewise.

    Returns:
        A summary of what was read and written, to print.

    Raises:
        ByteSpanError: If the rows cannot be read, text would be left out, or `output` holds other work.

    >>> from bytespan_hf import ByteSpanTrainer
    >>> tokenizer = ByteSpanTrainer(518, show_progress=False).train_from_iterator(["the cat sat"] * 99)
    >>> tokenize_dataset(tokenizer, ["the cat", "the cat sat"], "ids", show_progress=False).splitlines()[0]
    'Documents: 2 (18 bytes), each followed by <|endoftext|>'
    """
    job = _Job.of(locals())
    if split and is_instance(dataset, "datasets", "DatasetDict", "IterableDatasetDict"):
        splits: Any = dataset
        check_choice("split", split, splits)
        dataset = splits[split]
    if split is None and is_instance(dataset, "datasets", "Dataset", "IterableDataset"):
        split = getattr(dataset, "split", None)
    return job.run(lambda: input_of_data(dataset, named_fields(text_column), errors, job.threads), split)


@dataclass(frozen=True)
class _Job:
    tokenizer: Any
    output: PathLike
    eos_token: str | bool
    bos_token: str | bool | None
    split_special_tokens: bool | None
    validation: float | None
    shuffle: int | None
    shard_bytes: int
    errors: str | None
    threads: int
    progress: Progress

    @classmethod
    def of(cls, arguments: Mapping[str, Any], **more: Any) -> "_Job":
        given = {**arguments, **more}
        given |= {"threads": thread_count(given["num_threads"]), "progress": Progress.shown(given["show_progress"])}
        size = given["shard_bytes"]
        given["shard_bytes"] = _SHARD_BYTES if size is None else check_integer("shard_bytes", size, 1)
        if given["shuffle"] is not None:
            given["shuffle"] = check_integer("shuffle", given["shuffle"], 0, 2**63 - 1)
        if given["validation"] is not None:
            given["validation"] = check_number("validation", given["validation"], 0, 0.5) or None
        return cls(**{field.name: given[field.name] for field in fields(cls)})

    def run(self, open_input: Callable[[], Input], split: Any) -> str:
        with claimed_folder(self.output), ExitStack() as stack:
            folder = IdsFolder(self.output, split_name(split))
            encoder = self._encoder(folder)
            sources, origin = open_input()
            if "version_1_input" in folder.run:
                # That version took every row and plain file as one text, and hashed all of them first.
                sources = [
                    Source(each.name, stack.enter_context(repeatable(each.corpus, ["text"]))) for each in sources
                ]
                encoder = replace(encoder, frames=())
            if any(source.chat_columns for source in sources):
                adds = isinstance(self.bos_token, str), isinstance(self.eos_token, str)
                options = chat_config_of(self._source) | {"adds": adds, "skips_errors": self.errors == "skip"}
                encoder = replace(encoder, chat_options=options)
            is_on_ray = bool(sources) and all(source.corpus.blocks for source in sources)
            self._begin(folder, encoder, is_on_ray)
            if "version_1_input" in folder.run:
                folder.check_version_1_input(rows for source in sources for rows in source.read())
            else:
                sources = list(self._checked(sources, encoder))
            notes = self._write(folder, sources, encoder, is_on_ray, origin)
        return "\n".join(map(printable, [*notes, *_describe(folder, encoder)]))

    @property
    def _source(self) -> Any:
        return self.tokenizer.source if isinstance(self.tokenizer, Encoder) else self.tokenizer

    def _encoder(self, folder: IdsFolder) -> DocumentEncoder:
        if isinstance(self.tokenizer, Encoder):
            engine, own_eos = self.tokenizer.engine, self.tokenizer.eos_token
        else:
            backend = load_tokenizer(self.tokenizer)
            engine, own_eos = Engine(backend.to_str(), backend), eos_token_of(self.tokenizer, backend)
        if self.eos_token is True and own_eos is None:
            raise ByteSpanError(f"{unknown_eos(engine.special_ids)} For none, give eos_token=False (--no-eos).")
        eos_id = _id_of(engine, "eos_token", own_eos if self.eos_token is True else self.eos_token)
        bos_id, names_are_text = _bos_id(engine, self.bos_token), self.split_special_tokens is not False
        # Version 1 had other defaults.
        if "version_1_input" in folder.run and self.bos_token is None:
            bos_id = folder.shared["bos_token_id"]
        if "version_1_input" in folder.run and self.split_special_tokens is None:
            names_are_text = folder.shared["split_special_tokens"]
        names = {index: name for name, index in engine.special_ids.items()}
        separators = (_USUAL_EOS, *(name for index, name in names.items() if index == eos_id or name == own_eos))
        frames = tuple(names[index] for index in (bos_id, eos_id) if index in names and not names_are_text)
        return DocumentEncoder(engine, bos_id, eos_id, names_are_text, separators, frames)

    def _begin(self, folder: IdsFolder, encoder: DocumentEncoder, is_on_ray: bool) -> None:
        shared = {"tokenizer": encoder.engine.digest, "vocab_size": encoder.engine.n_vocab}
        shared |= {"dtype": encoder.dtype.name, "bos_token_id": encoder.bos_id, "eos_token_id": encoder.eos_id}
        settings: dict[str, Any] = {"validation": self.validation, "shuffle": self.shuffle}
        if encoder.chat_options:
            template = json.dumps(
                [encoder.chat_options[key] for key in ("templates", "tokens", "adds")], sort_keys=True
            )
            settings["chat_template"] = "sha256:" + hashlib.sha256(template.encode()).hexdigest()
        if is_on_ray or self.shuffle is not None:
            settings |= {"is_staged": True, "shard_bytes": self.shard_bytes}
        folder.begin(shared | {"split_special_tokens": encoder.names_are_text}, settings)

    def _checked(self, sources: Sequence[Source], encoder: DocumentEncoder) -> Iterator[Source]:
        """A folder may hold the same kind of file in many places."""
        seen = set()
        for source in sources:
            kind = source.name, source.fields, source.unread_columns, source.is_plain
            yield source if kind in seen else source.checked(encoder, self.split_special_tokens is None)
            seen.add(kind)

    def _write(
        self,
        folder: IdsFolder,
        sources: list[Source],
        encoder: DocumentEncoder,
        is_on_ray: bool,
        origin: Callable[[], Origin],
    ) -> list[str]:
        """Returns the account of the reading."""
        counts = Counter[str]()

        def counted(source: Source, advance: Advance) -> Iterator[Rows]:
            for rows in source.read():
                counts["empty"] += int(np.count_nonzero((np.diff(text_buffers(rows)[1]) == 0) & (rows.numbers == 0)))
                advance(rows.input_bytes)
                yield rows

        sizes = [source.corpus.size for source in sources]
        with ExitStack() as stack:
            progress = Progress.shown(False) if is_on_ray else self.progress
            advance = stack.enter_context(
                progress.stage("Tokenizing", None if None in sizes else sum(filter(None, sizes)))
            )
            tables = (texts for each in sources for texts in each.texts(counted(each, advance), encoder))
            stream: Iterator[Texts] = tables
            holdout = None
            if self.validation:
                holdout, stream = stack.enter_context(holdout_for(stream, self.validation))
                stream = holdout.apply(stream)
            run_all: Any = map
            if is_on_ray:
                from .cluster import map_on_ray, write_parts_on_ray

                tables.close()
                write_parts_on_ray(folder, sources, encoder, holdout)
                run_all = map_on_ray
                counts.clear()
            else:
                # A template is Python, so threads would only wait for one another. `tokenizers` has its own.
                threads = 1 if all(source.chat_columns for source in sources) else self.threads
                write_parts(folder, stream, encoder, self.shard_bytes, threads)
        account = origin()
        if encoder.has_masks:
            # The template reads more of a chat than the reader knows.
            account.reading.pop("unread_fields", None)
        folder.run["data"] = account.as_json()
        finish(folder, encoder, self.progress, run_all)
        return account.describe() + ([f"Empty rows skipped: {counts['empty']:,}"] if counts["empty"] else [])


def _bos_id(engine: Engine, token: str | bool | None) -> int | None:
    if token is not True and token is not None:
        return _id_of(engine, "bos_token", token)
    framed = engine.tokenizer.encode("a")
    leading = framed.ids[: framed.sequence_ids.index(0)] if 0 in framed.sequence_ids else []
    if len(leading) > 1 or (token and not leading):
        raise ByteSpanError(
            f"The tokenizer's template puts {len(leading)} tokens before a text, and not one. Name one with bos_token "
            "(--bos-token), or give bos_token=False (--no-bos)."
        )
    return leading[0] if leading else None


def _id_of(engine: Engine, argument: str, token: Any) -> int | None:
    if token is False:
        return None
    if isinstance(token, str) and token in engine.special_ids:
        return engine.special_ids[token]
    ids = Encoding(engine).encode_text(mended(token)) if isinstance(token, str) else []
    if len(ids) == 1 and engine.tokenizer.decode(ids, skip_special_tokens=False) == token:
        return ids[0]
    special = ", ".join(list(engine.special_ids)[:8])
    raise ByteSpanError(printable(f"{argument}={token!r} is not a token. Give one's text, such as: {special}."))


def _describe(folder: IdsFolder, encoder: DocumentEncoder) -> Iterator[str]:
    shards, parts = folder.shards(folder.run), folder.run["parts"]
    counts = total(shards, "documents", "tokens", "bytes", "loss_tokens")
    documents, tokens = counts["documents"], counts["tokens"]
    ends = {"preceded": encoder.bos_id, "followed": encoder.eos_id}
    decode = encoder.engine.tokenizer.decode
    framing = " and ".join(f"{how} by {decode([index], False)}" for how, index in ends.items() if index is not None)
    framing = f", each {framing}" if framing and not encoder.has_masks else ""
    yield f"Documents: {documents:,} ({counts['bytes']:,} bytes){framing}"
    yield f"Tokens: {tokens:,} as {encoder.dtype.name} ({counts['bytes'] / tokens:.2f} bytes for each)"
    if encoder.has_masks:
        yield f"Tokens that the loss counts, in the .mask files: {counts['loss_tokens']:,}"
    if skipped := sum(part["documents"] for part in parts) - documents:
        yield f"Left out, rows that the chat template refuses or that give no tokens: {skipped:,}"
    if folder.run.get("validation"):
        held = Counter(total((shard for shard in shards if split_of(shard) == VALIDATION), "documents", "tokens"))
        share = held["tokens"] / tokens
        yield f"Held out for validation: {plural(held['documents'], 'document')}, {share:.2%} of the tokens"
    if named := Counter(total(part["special_tokens_in_text"] for part in parts)):
        commonest = ", ".join(f"{name} {count:,}" for name, count in named.most_common(3))
        yield f"Special tokens named in the text: {named.total():,} ({commonest}{', ...' * (len(named) > 3)})"
    if not encoder.encoding.has_kernels:
        yield "The encoder has no kernel for this tokenizer, so the slower `tokenizers` did the work."
    kept = len(shards) - folder.written
    earlier = f" ({kept:,} from an earlier run)" if kept else ""
    yield f"Shards: {len(shards):,}{earlier} in {folder.name}"
    if not encoder.has_masks:
        yield from _for_megatron(folder)


def _for_megatron(folder: IdsFolder) -> Iterator[str]:
    """Without weights, Megatron refuses a shard whose share of a split is less than one sample."""
    by_split = {split: list(shards) for split, shards in groupby(folder.shards(), split_of)}
    for split, shards in by_split.items():
        paths = [shlex.quote(str(folder.path / shard["name"])) for shard in shards]
        weighted = [f"{shard['tokens']} {path}" for shard, path in zip(shards, paths, strict=True)]
        blend = " ".join(weighted if len(shards) > 1 else paths)
        if list(by_split) != ["train"]:
            yield f"Megatron's {split} data (--{split if split in ('train', 'test') else 'valid'}-data-path): {blend}"
        elif all(shard["sequences"] >= FEWEST_SEQUENCES for shard in shards):
            yield f"Megatron's data (--data-path): {blend}"
        else:
            yield (
                "A shard has too little text for Megatron's split of 969,30,1, on which it would hang. Hold some out "
                f"with validation (--validation), or give this as the training data (--train-data-path): {blend}"
            )
