"""From a corpus to a model's training data."""

from typing_extensions import Unpack

from ..core.errors import ByteSpanError, check_integer, warn
from ..core.output import claimed_folder, printable
from ..core.parallel import ending_threads, thread_count
from ..core.paths import PathLike, Paths
from ..core.progress import Progress
from ..corpus import ReadOptions, repeatable
from ..corpus.files.reader import open_files
from ..lm.tables import check_corpus
from ..tokenizer.loading import TokenizerLike
from .documents import DocumentEncoder, with_sections
from .encoder import Encoder, UnknownTokenError
from .shards import IdsFolder

_SHARD_BYTES = 1 << 30


@ending_threads()
def tokenize_files(
    tokenizer: TokenizerLike | Encoder,
    files: Paths,
    output: PathLike,
    *,
    eos_token: str | bool = True,
    bos_token: str | bool | None = None,
    split_special_tokens: bool = False,
    shard_bytes: int | None = None,
    show_progress: bool = True,
    num_threads: int | None = None,
    **options: Unpack[ReadOptions],
) -> str:
    """Write the ids of a corpus, in its order, as shards that Megatron reads. Each .bin is a flat array of ids.

    A plain file is one document, however long it is. Empty rows are left out.

    Args:
        tokenizer: One of our tokenizers, or its folder, its tokenizer.json or its Hub name.
        files: As in `read_files`.
        output: The folder. After an interruption, the same call goes on from its last shard.
        eos_token: The token after each document. True is the tokenizer's EOS, and False is none.
        bos_token: The token before each document. True is the one that the tokenizer's template puts there. By default
            there is none, with a warning if the template has one.
        split_special_tokens: Encode a special token's name as text, and not as that token.
        shard_bytes: The text in a shard, which holds whole documents. By default it is 1 GiB.
        show_progress: False prints nothing.
        num_threads: By default, one for each core.
        **options: Those of `read_files`.

    Returns:
        A summary of what was read and written, to print. The folder's manifest.json has the same for programs.

    Raises:
        ByteSpanError: If the tokenizer is not ours, the files cannot be read, or `output` holds other work.

    >>> from pathlib import Path
    >>> from bytespan_hf import ByteSpanTrainer
    >>> tokenizer = ByteSpanTrainer(518, show_progress=False).train_from_iterator(["the cat sat"] * 99)
    >>> _ = Path("corpus.txt").write_text("the cat sat", encoding="utf-8")
    >>> print(tokenize_files(tokenizer, "corpus.txt", "ids", show_progress=False))
    Read 1 file as plain text.
    Documents: 1 (11 bytes), each followed by <|endoftext|>
    Tokens: 4 as uint16 (2.75 bytes for each)
    Shards: 1 in ids
    """
    threads = thread_count(num_threads)
    shard_bytes = _SHARD_BYTES if shard_bytes is None else check_integer("shard_bytes", shard_bytes, 1)
    progress = Progress.shown(show_progress)
    with claimed_folder(output):
        folder = IdsFolder(output, options.get("split"))
        encoder = tokenizer if isinstance(tokenizer, Encoder) else Encoder(tokenizer)
        framing = _bos_id(encoder, bos_token), _eos_id(encoder, eos_token)
        documents = DocumentEncoder(encoder, *framing, split_special_tokens)
        source = open_files(files, **options).corpus(threads)
        with repeatable(with_sections(source)) as text:
            corpus = check_corpus(text, digest=True, progress=progress)
            folder.fill(corpus, documents, shard_bytes, threads, progress)
    lines = [*source.origin().describe(), *_describe(folder, documents)]
    if corpus.empty_rows:
        lines.append(f"Empty rows skipped: {corpus.empty_rows:,}")
    return "\n".join(map(printable, [*lines, folder.describe_shards()]))


def _eos_id(encoder: Encoder, token: str | bool) -> int | None:
    if token is not True:
        return _id_of(encoder, "eos_token", token)
    try:
        return encoder.eot_token
    except UnknownTokenError as error:
        raise ByteSpanError(f"{error} To end documents with no token, give eos_token=False (--no-eos).") from None


def _bos_id(encoder: Encoder, token: str | bool | None) -> int | None:
    if token is not True and token is not None:
        return _id_of(encoder, "bos_token", token)
    framed = encoder.encoding(()).tokenizer.encode("a")
    leading = framed.ids[: framed.sequence_ids.index(0)] if 0 in framed.sequence_ids else []
    if token is None and leading:
        warn(
            f"The tokenizer's template starts each text with {printable(encoder.decode(leading))}, but the shards will "
            "not have it. Name it with bos_token (--bos-token), or give bos_token=False (--no-bos)."
        )
    if token and len(leading) != 1:
        raise ByteSpanError("The tokenizer's template does not put one token before a text. Name the bos_token.")
    return leading[0] if token else None


def _id_of(encoder: Encoder, argument: str, token: str | bool) -> int | None:
    if token is False:
        return None
    try:
        if isinstance(token, str):
            return encoder.encode_single_token(token)
    except UnknownTokenError:
        pass
    special = ", ".join(list(encoder.special_ids)[:8])
    raise ByteSpanError(printable(f"{argument}={token!r} is not a token. Give one's text, such as: {special}."))


def _describe(folder: IdsFolder, documents: DocumentEncoder) -> list[str]:
    counts = folder.counts()
    ends = (("preceded", documents.bos_id), ("followed", documents.eos_id))
    framing = " and ".join(f"{how} by {documents.encoder.decode([index])}" for how, index in ends if index is not None)
    bytes_per_token = counts["bytes"] / max(counts["tokens"], 1)
    lines = [
        f"Documents: {counts['documents']:,} ({counts['bytes']:,} bytes){framing and ', each ' + framing}",
        f"Tokens: {counts['tokens']:,} as {documents.dtype} ({bytes_per_token:.2f} bytes for each)",
    ]
    named = counts["special_tokens_in_text"]
    if named:
        commonest = ", ".join(f"{name} {count:,}" for name, count in list(named.items())[:3])
        lines.append(
            f"Special tokens named in the text: {sum(named.values()):,} ({commonest}{', ...' * (len(named) > 3)}). "
            "To keep such names as text, give split_special_tokens (--split-special-tokens)."
        )
    if not documents.encoding.has_kernels:
        lines.append("The encoder has no kernel for this tokenizer, so the slower `tokenizers` did the work.")
    return lines
