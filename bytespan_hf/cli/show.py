"""`bytespan show`: see where tokenizers and constraints cut a text."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import ByteSpanError
from ..core.output import printable
from .options import under
from .terminal import say

_SPANS = "Spans of --lm"


def show(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="The text to split.", show_default=False)],
    tokenizer: Annotated[
        list[str] | None,
        typer.Option("--tokenizer", "-t", metavar="NAME", help="A folder, tokenizer.json or Hub name. May repeat."),
    ] = None,
    lm: Annotated[
        str | None, typer.Option("--lm", metavar="NAME", help="A byte-level model: show and draw its spans.")
    ] = None,
    subfolder: Annotated[str | None, under(_SPANS, "The model's folder in its repository.")] = None,
    signal: Annotated[str, under(_SPANS, "The model's signal, such as entropy.")] = "surprisal",
    threshold: Annotated[
        float | None,
        under(_SPANS, "Values below this are predictable. Default: their 30th percentile over this text.", "NATS"),
    ] = None,
    output: Annotated[
        Path | None, under(_SPANS, "The figure: .png, .svg or .pdf. Default: spans.png.", "FILE", "--output", "-o")
    ] = None,
    color: Annotated[
        bool | None, typer.Option("--color/--no-color", help="Default: colour in a terminal, bars elsewhere.")
    ] = None,
) -> None:
    """Show where tokenizers cut a text, or where a model's spans start."""
    from .. import load_lm
    from ..evaluation import constraint_pieces, format_pieces, text_threshold, token_pieces
    from ..evaluation.plots import check_drawable, check_figure_path, plot_signal

    _check_request(text, bool(tokenizer), bool(lm), bool(output) or threshold is not None)
    draws = bool(lm) and (output is not None or find_spec("matplotlib") is not None)
    output = output or Path("spans.png")
    if draws:
        check_drawable(text)
        check_figure_path(output)
    if color is None:
        color = sys.stdout.isatty() and not os.environ.get("NO_COLOR")

    lines = [(name, "token", token_pieces(name, text)) for name in tokenizer or ()]
    if lm:
        values = load_lm(lm, subfolder=subfolder).score(text, signal)
        threshold = text_threshold(values) if threshold is None else threshold
        lines += [(name, "span", pieces) for name, pieces in constraint_pieces(text, values, threshold).items()]
    for name, unit, pieces in lines:
        count = sum(piece.tokens for piece in pieces)
        typer.echo(f"{printable(name)}: {count} {unit}{'s' * (count != 1)}")
        typer.echo("  " + format_pieces(pieces, color=color), color=color)
    if any(piece.tokens > 1 for _, _, pieces in lines for piece in pieces):
        say("{n} follows characters that n tokens or spans share, so that the cuts cannot be shown.")
    if draws and threshold is not None:
        plot_signal(text, values, output, threshold=threshold, signal=signal)
        say(f"Drew the {signal} in {printable(str(output))}, with a threshold of {threshold:.3g} nats.")
    elif lm:
        say(f"The threshold is {threshold:.3g} nats. No figure was drawn: that needs the plot extra.")


def _check_request(text: str, has_tokenizer: bool, has_model: bool, has_figure_options: bool) -> None:
    if not has_tokenizer and not has_model:
        raise ByteSpanError("There is nothing to split the text with. Give --tokenizer, --lm or both.")
    if has_figure_options and not has_model:
        raise ByteSpanError("--output and --threshold are for the figure of a model's signal. Give --lm as well.")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ByteSpanError(f"The text is not valid UTF-8 at character {error.start}. Use a UTF-8 terminal.") from None
