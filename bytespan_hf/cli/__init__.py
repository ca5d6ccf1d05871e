"""The `bytespan` command: thin wrappers over the public API."""

import io
import os
import sys
import warnings

import typer

from ..core.errors import ByteSpanError
from ..core.output import printable
from .compare_lm import compare_lm
from .count import count, threshold
from .demo import demo
from .evaluate import Command, evaluate
from .export import export
from .push import push
from .score import score
from .show import show
from .train import train
from .train_lm import train_lm

app = typer.Typer(
    help="Train ByteSpan tokenizers for Hugging Face.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (train, evaluate, compare_lm, show, score, train_lm, threshold, count, export, push, demo):
    app.command(
        _command.__name__.replace("_", "-"), cls=Command if _command in (evaluate, compare_lm, export) else None
    )(_command)


def _report(kind: str, message: object) -> None:
    print(f"{kind}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def main() -> None:
    # Otherwise transformers says on import that torch is missing, which only the `lm` extra needs.
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            app(prog_name="bytespan")
        except (ByteSpanError, OSError) as error:
            _report("error", error)
            sys.exit(1)
        except MemoryError:
            _report("error", "Out of memory. Lower --memory-budget or --num-threads, or split very long documents.")
            sys.exit(1)
