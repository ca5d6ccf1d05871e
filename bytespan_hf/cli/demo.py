"""bytespan demo."""

import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

from ..core.output import check_writable
from .command import Option, command
from .options import QUIET

_SAMPLES = ("Unpicklable subclasses are reinitialized.", "if not os.path.exists(filename): return None")
_OURS: dict[str, dict[str, Any]] = {
    "ByteSpan": {},
    "ByteSpan --no-prefix": {"continuing_subword_prefix": ""},
    "ByteSpan --superwords": {"superwords": True},
}
_NOTES = (
    "Tokens: how many the held-out text takes. Fewer make a model cheaper to run.",
    "Bits per byte: how hard that text is to predict, for a model that sees only the token before and was fitted to "
    "the training text. Lower is better. It is a quick stand-in for training a real model.",
    "ByteSpan's default marks tokens inside a word with ##, as the paper does, so many tokens are needed twice. "
    "--no-prefix drops the mark. --superwords lets a token hold several words, as two-stage BPE does.",
)


@command(
    Option("--output -o DIR", Path, "Keep the default tokenizer in this folder."),
    Option("--vocab-size N", int, "The size of each tokenizer.", 32_000),
    QUIET,
)
def demo(output: Path | None, vocab_size: int, quiet: bool) -> None:
    """Train on Python's own library and documentation, and compare with BPE."""
    from .. import ByteSpanTrainer
    from ..corpus.demo_text import python_library
    from ..evaluation import compare, train_baselines

    def announce(step: str) -> None:
        if not quiet:
            print(step, file=sys.stderr, flush=True)

    # The three go through the same stages, so only the first shows them.
    trainers = {
        name: ByteSpanTrainer(vocab_size, show_progress=not quiet and not settings, **settings)
        for name, settings in _OURS.items()
    }
    if output is not None:
        check_writable(output, folder=True)
    announce("Collecting Python's help topics and standard library")
    documents = python_library()
    held_out = documents[::10]
    training = [text for index, text in enumerate(documents) if index % 10]

    ours = {}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The prefix costs")  # The table shows it.
        for index, (name, trainer) in enumerate(trainers.items()):
            announce(f"Training {name}")
            folder = output if output and not index else Path(scratch, str(index))
            trainer.train_from_iterator(training).save_pretrained(folder)
            ours[name] = _reloaded(folder)
            warnings.filterwarnings("ignore", "Many of the learned tokens are rare")  # Once is enough.
    announce("Training BPE with each of the usual patterns, and two-stage BPE")
    baselines = train_baselines(training, vocab_size, like=ours["ByteSpan --superwords"], stock=True)
    best_name, best = next(iter(baselines.items()))
    tokenizers = {"BPE": best, **ours, "Two-stage BPE": baselines["Two-stage BPE"]}
    announce("Measuring them on held-out text\n")
    results = compare(tokenizers, held_out, lm_texts=training, against="BPE")

    _paragraph(
        f"Each tokenizer learned up to {vocab_size:,} tokens from {_size(training)} of Python's library and "
        f"documentation, and is measured on another {_size(held_out)}. The peer is {best_name}: of the gpt2, "
        "cl100k and o200k patterns, that one suits this text best."
    )
    _print_splits(tokenizers)
    _print_table(results)
    for note in _NOTES:
        _paragraph(note)
    exact = sum(all(each.decode(each.encode(text)) == text for each in ours.values()) for text in held_out)
    _paragraph(
        f"Reloaded with AutoTokenizer, all three ByteSpan tokenizers decode {exact} of {len(held_out)} held-out "
        "documents back exactly." + (f" The default one is in {str(output)!r}." if output else "")
    )
    print(f"Next, train on your own text:\n\n  {_program()} train corpus.txt --output my-tokenizer\n")
    print("The result is WordPiece. If the model will generate text, add --no-prefix.")


def _reloaded(folder: Path) -> Any:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(str(folder.expanduser()))


def _size(texts: list[str]) -> str:
    return f"{sum(len(text.encode()) for text in texts) / 1e6:.2g} MB"


def _paragraph(text: str) -> None:
    print(textwrap.fill(text, 79, break_long_words=False, break_on_hyphens=False), end="\n\n")


def _print_splits(tokenizers: dict[str, Any]) -> None:
    from ..evaluation import format_pieces, token_pieces

    for text in _SAMPLES:
        for name in ("BPE", *_OURS):
            label = name.removeprefix("ByteSpan ")
            print(f"{label:<13}{format_pieces(token_pieces(tokenizers[name], text), color=False)}")
        print()


def _print_table(results: dict[str, dict[str, Any]]) -> None:
    row = "{:<23}{:>8}{:>13}{:>18}{:>13}".format
    print(row("", "Tokens", "against BPE", "Bits per byte", "against BPE"))
    for name, scores in results.items():
        tokens, bits = (
            f"{scores['change'][key]['value']:+.1%}" if "change" in scores else ""
            for key in ("tokens", "ngram_bits_per_byte")
        )
        print(row(name, f"{scores['tokens']:,}", tokens, f"{scores['ngram_bits_per_byte']:.3f}", bits).rstrip())
    print()


def _program() -> str:
    """How to run us again. After `make demo`, the environment is not on the path."""
    if shutil.which("bytespan"):
        return "bytespan"
    if Path(sys.argv[0]).name == "__main__.py":
        return f"{shlex.quote(sys.executable)} -m bytespan_hf"
    return shlex.quote(sys.argv[0])
