"""bytespan train."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.output import check_writable, printable
from .options import Files, Quiet, RayAddress, with_reading
from .terminal import say
from .trainer_options import LM, trainer_arguments, with_trainer_options

if TYPE_CHECKING:
    from .. import SpanCounts


@with_trainer_options(learning=True)
@with_reading
def train(
    files: Files,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the tokenizer.")],
    vocab_size: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Tokens in all. Default: 30000. Repeat it for several sizes, each in DIR/N."),
    ] = None,
    lm: LM = None,
    ray_address: RayAddress = None,
    quiet: Quiet = False,
    *,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Train a tokenizer on raw text, on a stats dataset, or on files from `bytespan count`."""
    from .. import ByteSpanTrainer

    started = time.perf_counter()
    sizes, arguments = (
        list(dict.fromkeys(vocab_size or [ByteSpanTrainer.vocab_size])),
        trainer_arguments(settings, quiet),
    )
    trainers = {output / str(size) if len(sizes) > 1 else output: ByteSpanTrainer(size, **arguments) for size in sizes}
    for folder in trainers:
        check_writable(folder, folder=True)
    first = next(iter(trainers.values()))
    counts = first.count_files(files, lm, ray_address=ray_address, **reading)

    lines = [summary(counts)]
    for folder, trainer in trainers.items():
        tokenizer = trainer.train_from_counts(counts)
        tokenizer.save_pretrained(folder)
        lines.append(f"Saved {len(tokenizer):,} tokens ({trainer.method} method) to {printable(str(folder))}")
    lines.append(f"Done in {time.perf_counter() - started:.1f} s.")
    say("\n".join([*lines, f"Load it with AutoTokenizer.from_pretrained({str(folder)!r})."]))


def summary(counts: "SpanCounts") -> str:
    from ..corpus.account import describe_account

    parts = [f"Counted {counts.documents:,} documents, {counts.bytes:,} bytes."]
    if counts.skipped:
        parts.append(f"Skipped {counts.skipped:,} null or empty rows.")
    if counts.threshold is not None:
        parts.append(f"Threshold: {counts.threshold:.3g}.")
    if counts.floor > 1:
        parts.append(f"To fit the memory budget, entries seen under {counts.floor:,} times were thinned.")
    return "\n".join([*describe_account(counts.provenance), " ".join(parts)])
