"""The `bytespan` command: thin wrappers over the public API."""

import atexit
import gc
import io
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import getdoc

import typer

from .. import __version__
from ..core.errors import ByteSpanError
from ..core.inputs import job
from .command import Command, say
from .demo import demo
from .evaluation import audit, compare_lm, evaluate, show
from .models import score, train_lm
from .publishing import export, push, tokenize
from .training import count, inspect, threshold, train

# The commands in the order of the help, each with its examples.
EXAMPLES: dict[Callable[..., None], list[str]] = {
    demo: ["", "--vocab-size 8000 --output demo-tokenizer"],
    inspect: ["corpus/", "chats.jsonl --text-column messages.content"],
    train: [
        "corpus.txt --vocab-size 32000 --output my-tokenizer",
        "corpus.txt --no-prefix --output for-serving",
        "corpus.txt --superwords --output fewest-tokens",
        "--group web=crawl/ --group code=src/ \\\n    --group-weight code=0.5 --output mixed",
    ],
    show: ['"Unstable molecules evaporate." --tokenizer my-tokenizer', '"Unstable molecules evaporate." --lm my-lm'],
    evaluate: ["my-tokenizer --text held_out.txt --baselines corpus.txt"],
    audit: ["my-tokenizer corpus/", "my-tokenizer corpus/ --output tokens.csv"],
    compare_lm: ["my-tokenizer for-serving \\\n    --train corpus.txt --text held_out.txt"],
    tokenize: ["my-tokenizer corpus/ --output ids", "my-tokenizer crawl/ --split-special-tokens --output web-ids"],
    export: [
        "my-tokenizer --to tokenizers-1 --output my-tokenizer-1",
        "for-serving --to tokenizers-1 --fast --output fast",
        "for-serving --to gguf --output vocabulary.gguf",
    ],
    push: ["my-tokenizer me/my-tokenizer --dry-run"],
    train_lm: ["other.txt --preset tiny --output my-lm"],
    score: ["corpus.txt --output stats", "corpus.txt --lm my-lm --signal entropy --output entropies"],
    threshold: ["stats"],
    count: ["stats/train-000000.parquet --threshold 0.25 -o 0.counts"],
}

app = typer.Typer(
    help="Train ByteSpan tokenizers for Hugging Face.",
    epilog="Start with `bytespan demo`. Each command has examples: `bytespan train -h`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command, _examples in EXAMPLES.items():
    _name = _command.__name__.replace("_", "-")
    _epilog = "\n".join(f"bytespan {_name} {arguments}".rstrip() for arguments in _examples)
    # Given outright, the summary is wrapped and not cut short.
    _summary = (getdoc(_command) or "").partition("\n\n")[0]
    app.command(_name, cls=Command, short_help=_summary, epilog=_epilog)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bytespan {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: bool = typer.Option(False, "--version", help="Show the version and exit.", callback=_print_version),
) -> None:
    pass


@contextmanager
def _cleaning_up_when_terminated() -> Iterator[None]:
    """A job scheduler ends a job with SIGTERM, on which Python would stop with no clean-up."""
    is_ours = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if is_ours:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main() -> None:
    # Imports and numba make a great many objects that live to the end. Searching those for cycles, on the way and at
    # exit, would take a seventh of a short run.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _cleaning_up_when_terminated(), job():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", sys.stderr)
        try:
            app(prog_name="bytespan")
        except (ByteSpanError, OSError) as error:
            say(f"error: {error}", sys.stderr)
            sys.exit(1)
        except MemoryError:
            say(
                "error: Out of memory. Lower --memory-budget or --num-threads, or split very long documents.",
                sys.stderr,
            )
            sys.exit(1)
