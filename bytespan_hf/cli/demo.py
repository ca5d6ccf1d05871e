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
    "The default marks tokens inside a word with ##, as the paper does. --no-prefix drops the mark. --superwords lets "
    "a token hold several words, and its fair peer is two-stage BPE, which does so too.",
    "Fewer tokens make a model cheaper to run. Bits per byte say how hard the text is to predict from the token "
    "before, which is a quick stand-in for training a model. Lower is better for both.",
)
_MEASURES = {"tokens": "tokens", "ngram_bits_per_byte": "bits per byte"}


@command(
    Option("--output -o DIR", Path, "Keep the default tokenizer in this folder."),
    Option("--vocab-size N", int, "The size of each tokenizer.", 16_000),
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
    exact = sum(all(each.decode(each.encode(text)) == text for each in ours.values()) for text in held_out)
    _paragraph(
        f"Reloaded with AutoTokenizer, all three ByteSpan tokenizers decode {exact} of {len(held_out)} held-out "
        "documents back exactly." + (f" The default one is in {str(output)!r}." if output else "")
    )
    for note in _NOTES:
        _paragraph(note)
    _print_table(results)
    _paragraph(_losses(results))
    print("Next, train on your own text. Leave out --no-prefix only if the model will not\ngenerate text:\n")
    print(f"  {_program()} train corpus.txt --no-prefix --output my-tokenizer")


def _losses(results: dict[str, dict[str, Any]]) -> str:
    losses = []
    for name in _OURS:
        peer = "Two-stage BPE" if "superwords" in name else "BPE"
        for key, measure in _MEASURES.items():
            change = results[name][key] / results[peer][key] - 1
            if change > 0:
                losses.append(f"{name} has {change:.1%} more {measure} than {peer}.")
    elsewhere = "The default also loses with a vocabulary of a few thousand tokens."
    return " ".join(["Where we lose:", *(losses or ["Nowhere in this table."]), elsewhere])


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
        tokens, bits = (f"{scores['change'][key]['value']:+.1%}" if "change" in scores else "" for key in _MEASURES)
        print(row(name, f"{scores['tokens']:,}", tokens, f"{scores['ngram_bits_per_byte']:.3f}", bits).rstrip())
    print()


def _program() -> str:
    """How to run us again. After `make demo`, the environment is not on the path."""
    if shutil.which("bytespan"):
        return "bytespan"
    if Path(sys.argv[0]).name == "__main__.py":
        return f"{shlex.quote(sys.executable)} -m bytespan_hf"
    return shlex.quote(sys.argv[0])
