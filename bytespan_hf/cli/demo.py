"""bytespan demo."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ..core.output import check_writable, printable
from .options import Quiet

_SAMPLES = (
    "Unpicklable subclasses are reinitialized automatically.",
    "### Lossless: naïve café, 分词, tabs\tand  spaces",
)


def demo(
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Keep the tokenizer in this folder.")
    ] = None,
    vocab_size: Annotated[int, typer.Option(metavar="N", help="The size of each tokenizer.")] = 4000,
    quiet: Quiet = False,
) -> None:
    """Train on Python's own documentation, reload with AutoTokenizer, and compare with BPE on held-out text."""
    from transformers import AutoTokenizer

    from ..corpus.sample import python_documentation
    from ..evaluation import evaluate
    from ..evaluation.baselines import train_baselines
    from ..evaluation.report import format_table
    from ..trainer import ByteSpanTrainer

    trainer = ByteSpanTrainer(vocab_size, show_progress=not quiet)
    if output is not None:
        check_writable(output, folder=True)
    documents = python_documentation()
    held_out, training = documents[::10], [text for index, text in enumerate(documents) if index % 10]
    size = sum(len(text.encode()) for text in training)
    print(f"Training on {len(training)} help topics and modules' docstrings ({size / 1e6:.1f} MB).")
    print("The first run also compiles the kernels.", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        trainer.train_from_iterator(training).save_pretrained(output or scratch)
        tokenizer = AutoTokenizer.from_pretrained(str(output or scratch))
    unprefixed = ByteSpanTrainer(vocab_size, continuing_subword_prefix="", show_progress=False)
    baselines = train_baselines(training, vocab_size)

    print(f"\nReloaded {len(tokenizer):,} tokens with AutoTokenizer.")
    tokenizers = {"ByteSpan": tokenizer.backend_tokenizer, **baselines}
    for text in _SAMPLES:
        print()
        for name in ("ByteSpan", "BPE"):
            starts = sorted({start for start, _ in tokenizers[name].encode(text).offsets})
            pieces = (text[start:end] for start, end in zip(starts, [*starts[1:], len(text)], strict=True))
            print(f"{name:>8}  {printable('|'.join(pieces))}")
    tokenizers['ByteSpan, prefix ""'] = unprefixed.train_from_iterator(training)
    exact = sum(tokenizer.decode(tokenizer.encode(text)) == text for text in held_out)
    print(f"\n{exact} of {len(held_out)} held-out documents decode back exactly. Their scores follow.")
    print('Docstrings are close to code, where many words follow no space and the "##" prefix costs tokens.\n')
    print(format_table({name: evaluate(each, held_out) for name, each in tokenizers.items()}))
