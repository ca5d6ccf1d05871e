"""`bytespan compare-lm`: train the same small Transformer with each tokenizer."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError
from ..core.output import printable
from . import options
from .evaluate import Tokenizers
from .options import READING, RUNNING, option, under
from .train_lm import MODEL_SETTINGS

_SETTINGS = {
    "max_steps": option("Training", int, "Steps of each run at equal compute."),
    "train_bytes": option("Training", int, "Bytes of text for each run at equal text."),
    "eval_bytes": option("Training", int, "The most held-out text to measure on."),
    "context": option("Model", int, "Tokens in a window."),
    **MODEL_SETTINGS,
}


@options.with_reading
@options.option_group("settings", _SETTINGS)
def compare_lm(
    tokenizers: Tokenizers,
    train: Annotated[list[str], typer.Option("--train", metavar="FILES", help="Text to train the models on.")],
    text: Annotated[list[str], typer.Option("--text", metavar="FILES", help="Held-out text to measure them on.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Keeps every finished run, and the results.")
    ] = Path("compare-lm"),
    preset: Annotated[str, typer.Option(metavar="NAME", help="cpu or gpu.")] = "cpu",
    equal: Annotated[str, typer.Option(metavar="BUDGET", help="What runs have equal: text, compute or both.")] = "both",
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs for each tokenizer and budget.")] = 3,
    precision: Annotated[
        str | None, under(RUNNING, "bf16 or float32, for training. Default: bf16 where it is native.")
    ] = None,
    device: Annotated[str | None, under(RUNNING, "Such as cpu or cuda:1. Default: the best.")] = None,
    train_split: Annotated[str | None, under(READING, "As --split, for the text of --train. Default: train.")] = None,
    num_threads: options.NumThreads = None,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Compare tokenizers by the bits per byte of small Transformers.

    Needs the lm extra. Changes are against the first tokenizer. Settings that are not given come from the preset. Runs
    that the output folder already holds are not repeated, and several commands may share it at once.
    """
    from .. import evaluation, read_files
    from ..evaluation import plots

    if "-" in train and "-" in text:
        raise ByteSpanError("Standard input can be read only once. Give --train or --text a file.")
    comparison = evaluation.compare_lm(
        {name: name for name in tokenizers},
        read_files(train, **reading | {"split": train_split}),
        read_files(text, **reading),
        output=output,
        preset=preset,
        equal=equal,
        seeds=seeds,
        precision=precision,
        device=device,
        num_threads=num_threads,
        show_progress=not quiet,
        **settings,
    )
    typer.echo(evaluation.format_lm_table(comparison))
    typer.echo(f"Results: {printable(str(output / 'results.json'))}")
    if find_spec("matplotlib"):
        plots.plot_bits_per_byte(comparison, output / "bits_per_byte.png")
        typer.echo(f"Figure: {printable(str(output / 'bits_per_byte.png'))}")
    else:
        typer.echo("No figure was drawn: that needs the plot extra.")
