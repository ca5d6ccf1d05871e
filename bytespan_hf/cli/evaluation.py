"""bytespan evaluate, audit, show and compare-lm."""

import os
import re
import sys
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import ByteSpanError
from ..core.libraries import require_extra
from ..core.output import atomic_folder, check_writable, plural, printable
from .command import say
from .models import MODEL_SETTINGS
from .options import (
    PARALLEL_HELP,
    READING,
    RUNNING,
    Files,
    NumThreads,
    OneTokenizer,
    OptionTable,
    Quiet,
    as_typed,
    open_parallel,
    option,
    with_options,
    with_reading,
)

if TYPE_CHECKING:
    from ..corpus.source import Source

Tokenizers = Annotated[
    list[str],
    typer.Argument(metavar="TOKENIZER...", help="Folders, tokenizer.json files or Hub names.", show_default=False),
]
_MEASURES, _BASELINES = "Further measures", "Baselines"


@with_reading
def evaluate(
    tokenizers: Tokenizers,
    text: Annotated[
        list[str] | None,
        option("Held-out text: files, folders, globs, - or a Hub dataset.", "FILES", "--text"),
    ] = None,
    baselines: Annotated[
        list[str] | None,
        option(
            "Your training text. At each tokenizer's size, it trains BPE with the best of the gpt2, cl100k and o200k "
            "patterns, and BPE and BPE-WP (its vocabulary, matched as WordPiece) with the tokenizer's own cuts.",
            "FILES",
            under=_BASELINES,
        ),
    ] = None,
    unigram: Annotated[bool, option("Add Unigram to the baselines.", None, "--unigram", under=_BASELINES)] = False,
    against: Annotated[
        str | None,
        option("Give changes against this tokenizer. Default: the best stock BPE of --baselines.", under=_BASELINES),
    ] = None,
    lm_text: Annotated[
        list[str] | None,
        option("Other text. Adds the bits per byte of an n-gram model of it.", "FILES", under=_MEASURES),
    ] = None,
    ngram_order: Annotated[int, option("Tokens in an n-gram of that model.", "N", under=_MEASURES)] = 2,
    parallel: Annotated[
        list[str] | None,
        option(
            f"The same content in each language, to compare their tokens. {PARALLEL_HELP}", "FILES", under=_MEASURES
        ),
    ] = None,
    morphology: Annotated[
        Path | None, option("Gold segmentations: Word, Gold_standard_segmentation, Origin.", "CSV", under=_MEASURES)
    ] = None,
    lexical_decision: Annotated[
        Path | None, option("Lexical decision data: spelling, lexicality, rt, accuracy.", "CSV", under=_MEASURES)
    ] = None,
    output: Annotated[
        list[Path] | None, option("Write the results as .json or .csv.", "FILE", "--output", "-o")
    ] = None,
    plots: Annotated[Path | None, option("Draw the figures into this folder (needs the plot extra).", "DIR")] = None,
    language_column: Annotated[
        str | None, option('Report each value of this column. Default: "language", if any.', under=_MEASURES)
    ] = None,
    baselines_split: Annotated[
        str | None, option("As --split, for the text of --baselines. Default: train.", under=READING)
    ] = None,
    lm_split: Annotated[
        str | None, option("As --split, for the text of --lm-text. Default: train.", under=READING)
    ] = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Compare tokenizers on held-out text, overall and for each language."""
    from ..evaluation import (
        Yardstick,
        baselines_for,
        check_report_path,
        format_table,
        load_tokenizer,
        overlap_matrix,
        write_report,
    )

    for path in output or ():
        check_report_path(path)
    if plots:
        require_extra("plot", "matplotlib")
        check_writable(plots, folder=True)
    if sum("-" in (files or ()) for files in (text, baselines, lm_text)) > 1:
        raise ByteSpanError("Standard input can be read only once. Give files to --text, --baselines or --lm-text.")
    if unigram and not baselines:
        raise ByteSpanError("--unigram needs text to train on. Give --baselines as well.")

    def read(files: list[str] | None, split: str | None) -> "Source | None":
        return _read_split(files, split, reading) if files else None

    split = reading.get("split")
    encoding = reading.get("encoding")
    loaded = {name: load_tokenizer(name) for name in tokenizers}
    yardstick = Yardstick.read(
        read(text, split),
        morphology,
        lexical_decision,
        None,
        language_column,
        encoding,
        read(lm_text, lm_split),
        ngram_order,
        parallel_texts=open_parallel(parallel, reading) if parallel else None,
    )
    pairs = None
    if baselines:
        trained, pairs = baselines_for(
            {name: name for name in tokenizers},
            _read_split(baselines, baselines_split, reading),
            unigram=unigram,
            stock=True,
            show_progress=not quiet,
        )
        loaded |= trained
    results = yardstick.compare(loaded, against=against or pairs, show_progress=not quiet)
    overlaps = overlap_matrix(loaded) if len(loaded) > 1 else None
    try:
        for path in output or ():
            write_report(path, results, overlaps)
    finally:  # Neither a full disk nor a closed pipe may cost both copies of the results.
        typer.echo(format_table(results, overlaps=overlaps))
    if plots:
        _draw(plots, loaded, results)


def _read_split(files: list[str], split: str | None, reading: dict[str, Any]) -> "Source":
    from .. import read_files

    options: dict[str, Any] = reading | {"split": split}
    return read_files(files, **options)


def _draw(folder: Path, tokenizers: dict[str, Any], results: dict[str, dict[str, Any]]) -> None:
    from ..evaluation import plots

    (first_name, first), *others = results.items()
    with atomic_folder(folder) as new:
        plots.plot_token_lengths(tokenizers, new / "token_lengths.png")
        # Names that differ only in the size, such as out/16000 and out/32000, share a line.
        series = defaultdict(list)
        for name, scores in results.items():
            series[re.sub(rf"[ /_-]?(?<!\d){scores['vocab_size']}(?!\d)", "", name) or name].append(scores)
        if "morph_coverage" in first:
            plots.plot_coverage(series, new / "coverage.png")
        if "tokens" in first and len({scores["vocab_size"] for scores in results.values()}) > 1:
            plots.plot_sizes(series, new / "sizes.png")
        if "parity" in first:
            plots.plot_parity(results, new / "parity.png")
        if "languages" in first:
            plots.plot_languages(results, new / "languages.png")
        if "languages" in first and others:
            pairs = {f"{first_name} → {name}": (first, scores) for name, scores in others}
            plots.plot_fertility_change(pairs, new / "fertility_change.png")


@with_reading
def audit(
    tokenizer: OneTokenizer,
    files: Files,
    output: Annotated[
        Path | None, option("Write a row for each token, as .parquet or .csv.", "FILE", "--output", "-o")
    ] = None,
    num_threads: NumThreads = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """List the tokens that a corpus hardly uses, that come from a few documents, or that look odd."""
    from .. import audit, read_files
    from ..evaluation import check_table_path

    if output:
        check_table_path(output)
    result = audit(tokenizer, read_files(files, **reading), show_progress=not quiet, num_threads=num_threads)
    say(str(result))
    if output:
        result.save(output)
        say(f"Wrote {plural(result.table.num_rows, 'row')} to {output}")


_SPANS = "Spans of --lm"


def show(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="The text to split.", show_default=False)],
    tokenizer: Annotated[
        list[str] | None,
        option("A folder, tokenizer.json or Hub name. May repeat.", "NAME", "--tokenizer", "-t"),
    ] = None,
    lm: Annotated[str | None, option("A byte-level model: show and draw its spans.", "NAME", "--lm")] = None,
    subfolder: Annotated[str | None, option("The model's folder in its repository.", under=_SPANS)] = None,
    signal: Annotated[str, option("The model's signal, such as entropy.", under=_SPANS)] = "surprisal",
    threshold: Annotated[
        float | None,
        option(
            "Values below this are predictable. Default: their 30th percentile over this text.", "NATS", under=_SPANS
        ),
    ] = None,
    output: Annotated[
        Path | None,
        option("The figure: .png, .svg or .pdf. Default: spans.png.", "FILE", "--output", "-o", under=_SPANS),
    ] = None,
    color: Annotated[
        bool | None, option("Default: colour in a terminal, bars elsewhere.", None, "--color/--no-color")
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
        values = load_lm(lm, subfolder=subfolder).score(text, as_typed(signal))
        threshold = text_threshold(values) if threshold is None else threshold
        lines += [(name, "span", pieces) for name, pieces in constraint_pieces(text, values, threshold).items()]
    for name, unit, pieces in lines:
        count = sum(piece.tokens for piece in pieces)
        typer.echo(f"{printable(name)}: {plural(count, unit)}")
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


_BUDGETS: OptionTable = {
    "Training": {
        "max_steps": Annotated[int | None, option("Steps of each run at equal compute.", "N")],
        "train_bytes": Annotated[int | None, option("Bytes of text for each run at equal text.", "N")],
        "eval_bytes": Annotated[int | None, option("The most held-out text to measure on.", "N")],
    },
    "Model": {
        "context": Annotated[int | None, option("Tokens in a window.", "N")],
    },
}


@with_reading
@with_options("settings", _BUDGETS, MODEL_SETTINGS)
def compare_lm(
    tokenizers: Tokenizers,
    train: Annotated[list[str], option("Text to train the models on.", "FILES", "--train")],
    text: Annotated[list[str], option("Held-out text to measure them on.", "FILES", "--text")],
    output: Annotated[Path, option("Keeps every finished run, and the results.", "DIR", "--output", "-o")] = Path(
        "compare-lm"
    ),
    preset: Annotated[str, option("cpu or gpu.")] = "cpu",
    equal: Annotated[str, option("What runs have equal: text, compute or both.", "BUDGET")] = "both",
    seeds: Annotated[int, option("Runs for each tokenizer and budget.", "N")] = 3,
    precision: Annotated[
        str | None, option("bf16 or float32, for training. Default: bf16 where it is native.", under=RUNNING)
    ] = None,
    device: Annotated[str | None, option("Such as cpu or cuda:1. Default: the best.", under=RUNNING)] = None,
    train_split: Annotated[
        str | None, option("As --split, for the text of --train. Default: train.", under=READING)
    ] = None,
    num_threads: NumThreads = None,
    quiet: Quiet = False,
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

    check_writable(output, folder=True)
    if "-" in train and "-" in text:
        raise ByteSpanError("Standard input can be read only once. Give --train or --text a file.")
    comparison = evaluation.compare_lm(
        {name: name for name in tokenizers},
        _read_split(train, train_split, reading),
        read_files(text, **reading),
        output=output,
        preset=as_typed(preset),
        equal=as_typed(equal),
        seeds=seeds,
        precision=as_typed(precision),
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
