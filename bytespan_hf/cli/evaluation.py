"""bytespan evaluate, audit, show and compare-lm."""

import os
import re
import sys
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import typer

from ..core.errors import ByteSpanError
from ..core.libraries import require_extra
from ..core.output import atomic_folder, check_writable, plural, printable
from .command import READING, REQUIRED, RUNNING, Option, command, say, under
from .models import MODEL_SETTINGS
from .options import FILES, PARALLEL_HELP, QUIET, READER, THREADS, TOKENIZER, open_parallel

_TOKENIZERS = Option("TOKENIZER...", list[str], "Folders, tokenizer.json files or Hub names.", REQUIRED, "tokenizers")


@command(
    _TOKENIZERS,
    Option("--text FILES", list[str], "Held-out text: files, folders, globs, - or a Hub dataset."),
    under(
        "Baselines",
        Option(
            "--baselines FILES",
            list[str],
            "Your training text. At each tokenizer's size, it trains BPE with the best of the gpt2, cl100k and o200k "
            "patterns, and BPE and BPE-WP (its vocabulary, matched as WordPiece) with the tokenizer's own cuts.",
        ),
        Option("--unigram", bool, "Add Unigram to the baselines.", False),
        Option(
            "--against NAME", str, "Give changes against this tokenizer. Default: the best stock BPE of --baselines."
        ),
    ),
    under(
        "Further measures",
        Option("--lm-text FILES", list[str], "Other text. Adds the bits per byte of an n-gram model of it."),
        Option("--ngram-order N", int, "Tokens in an n-gram of that model.", 2),
        Option(
            "--parallel FILES",
            list[str],
            f"The same content in each language, to compare their tokens. {PARALLEL_HELP}",
        ),
        Option("--morphology CSV", Path, "Gold segmentations: Word, Gold_standard_segmentation, Origin."),
        Option("--lexical-decision CSV", Path, "Lexical decision data: spelling, lexicality, rt, accuracy."),
        Option("--language-column NAME", str, 'Report each value of this column. Default: "language", if any.'),
        into="measures",
    ),
    Option("--output -o FILE", list[Path], "Write the results as .json or .csv."),
    Option("--plots DIR", Path, "Draw the figures into this folder (needs the plot extra)."),
    Option("--baselines-split NAME", str, "As --split, for the text of --baselines. Default: train.", heading=READING),
    Option("--lm-split NAME", str, "As --split, for the text of --lm-text. Default: train.", heading=READING),
    [QUIET, *READER],
)
def evaluate(
    tokenizers: list[str],
    text: list[str] | None,
    baselines: list[str] | None,
    unigram: bool,
    against: str | None,
    output: list[Path] | None,
    plots: Path | None,
    baselines_split: str | None,
    lm_split: str | None,
    quiet: bool,
    measures: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Compare tokenizers on held-out text, overall and for each language."""
    from .. import evaluation

    lm_text, parallel = measures.pop("lm_text", None), measures.pop("parallel", None)
    for path in output or ():
        evaluation.check_report_path(path)
    if plots:
        require_extra("plot", "matplotlib")
        check_writable(plots, folder=True)
    if sum("-" in (files or ()) for files in (text, baselines, lm_text)) > 1:
        raise ByteSpanError("Standard input can be read only once. Give files to --text, --baselines or --lm-text.")
    if unigram and not baselines:
        raise ByteSpanError("--unigram needs text to train on. Give --baselines as well.")

    loaded = {name: evaluation.load_tokenizer(name) for name in tokenizers}
    yardstick = evaluation.Yardstick.read(
        _read_split(text, reading.get("split"), reading),
        lm_texts=_read_split(lm_text, lm_split, reading),
        parallel_texts=open_parallel(parallel, reading) if parallel else None,
        encoding=reading.get("encoding"),
        **measures,
    )
    pairs = None
    if baselines:
        names, training = {name: name for name in tokenizers}, _read_split(baselines, baselines_split, reading)
        trained, pairs = evaluation.baselines_for(names, training, unigram=unigram, stock=True, show_progress=not quiet)
        loaded |= trained
    results = yardstick.compare(loaded, against=against or pairs, show_progress=not quiet)
    overlaps = evaluation.overlap_matrix(loaded) if len(loaded) > 1 else None
    try:
        for path in output or ():
            evaluation.write_report(path, results, overlaps)
    finally:  # Neither a full disk nor a closed pipe may cost both copies of the results.
        typer.echo(evaluation.format_table(results, overlaps=overlaps))
    if plots:
        _draw(plots, loaded, results)


def _read_split(files: list[str] | None, split: str | None, reading: dict[str, Any]) -> Any:
    from .. import read_files

    options: dict[str, Any] = reading | {"split": split}
    return read_files(files, **options) if files else None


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


@command(
    TOKENIZER,
    FILES,
    Option("--output -o FILE", Path, "Write a row for each token, as .parquet or .csv."),
    [THREADS, QUIET, *READER],
)
def audit(files: list[str], output: Path | None, quiet: bool, reading: dict[str, Any], **options: Any) -> None:
    """List the tokens that a corpus hardly uses, that come from a few documents, or that look odd."""
    from .. import audit, read_files
    from ..evaluation import check_table_path

    if output:
        check_table_path(output)
    result = audit(texts=read_files(files, **reading), show_progress=not quiet, **options)
    say(str(result))
    if output:
        result.save(output)
        say(f"Wrote {plural(result.table.num_rows, 'row')} to {output}")


@command(
    Option("TEXT", str, "The text to split.", REQUIRED),
    Option("--tokenizer -t NAME", list[str], "A folder, tokenizer.json or Hub name. May repeat."),
    Option("--lm NAME", str, "A byte-level model: show and draw its spans."),
    under(
        "Spans of --lm",
        Option("--subfolder NAME", str, "The model's folder in its repository."),
        Option("--signal NAME", str, "The model's signal, such as entropy.", "surprisal"),
        Option(
            "--threshold NATS",
            float,
            "Values below this are predictable. Default: their 30th percentile over this text.",
        ),
        Option("--output -o FILE", Path, "The figure: .png, .svg or .pdf. Default: spans.png."),
    ),
    Option("--color/--no-color", bool, "Default: colour in a terminal, bars elsewhere."),
)
def show(
    text: str,
    tokenizer: list[str] | None,
    lm: str | None,
    subfolder: str | None,
    signal: Any,
    threshold: float | None,
    output: Path | None,
    color: bool | None,
) -> None:
    """Show where tokenizers cut a text, or where a model's spans start."""
    from .. import load_lm
    from ..evaluation import constraint_pieces, format_pieces, text_threshold, token_pieces
    from ..evaluation.plots import check_drawable, check_figure_path, plot_signal

    if not tokenizer and not lm:
        raise ByteSpanError("There is nothing to split the text with. Give --tokenizer, --lm or both.")
    if (output or threshold is not None) and not lm:
        raise ByteSpanError("--output and --threshold are for the figure of a model's signal. Give --lm as well.")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ByteSpanError(f"The text is not valid UTF-8 at character {error.start}. Use a UTF-8 terminal.") from None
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
        typer.echo(f"{printable(name)}: {plural(count, unit)}")
        typer.echo("  " + format_pieces(pieces, color=color), color=color)
    if any(piece.tokens > 1 for _, _, pieces in lines for piece in pieces):
        say("{n} follows characters that n tokens or spans share, so that the cuts cannot be shown.")
    if draws and threshold is not None:
        plot_signal(text, values, output, threshold=threshold, signal=signal)
        say(f"Drew the {signal} in {printable(str(output))}, with a threshold of {threshold:.3g} nats.")
    elif lm:
        say(f"The threshold is {threshold:.3g} nats. No figure was drawn: that needs the plot extra.")


@command(
    _TOKENIZERS,
    Option("--train FILES", list[str], "Text to train the models on.", REQUIRED),
    Option("--text FILES", list[str], "Held-out text to measure them on.", REQUIRED),
    Option("--output -o DIR", Path, "Keeps every finished run, and the results.", Path("compare-lm")),
    Option("--preset NAME", str, "cpu or gpu.", "cpu"),
    Option("--equal BUDGET", str, "What runs have equal: text, compute or both.", "both"),
    Option("--seeds N", int, "Runs for each tokenizer and budget.", 3),
    Option(
        "--precision NAME", str, "bf16 or float32, for training. Default: bf16 where it is native.", heading=RUNNING
    ),
    Option("--device NAME", str, "Such as cpu or cuda:1. Default: the best.", heading=RUNNING),
    Option("--train-split NAME", str, "As --split, for the text of --train. Default: train.", heading=READING),
    Option("--max-steps N", int, "Steps of each run at equal compute.", heading="Training"),
    Option("--train-bytes N", int, "Bytes of text for each run at equal text.", heading="Training"),
    Option("--eval-bytes N", int, "The most held-out text to measure on.", heading="Training"),
    Option("--context N", int, "Tokens in a window.", heading="Model"),
    [*MODEL_SETTINGS, THREADS, QUIET, *READER],
)
def compare_lm(
    tokenizers: list[str], train: list[str], text: list[str], output: Path, reading: dict[str, Any], **options: Any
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
    options["show_progress"] = not options.pop("quiet", False)
    training, held_out = _read_split(train, options.pop("train_split", None), reading), read_files(text, **reading)
    names = {name: name for name in tokenizers}
    comparison = evaluation.compare_lm(names, training, held_out, output=output, **options)
    typer.echo(evaluation.format_lm_table(comparison))
    typer.echo(f"Results: {printable(str(output / 'results.json'))}")
    if find_spec("matplotlib"):
        plots.plot_bits_per_byte(comparison, output / "bits_per_byte.png")
        typer.echo(f"Figure: {printable(str(output / 'bits_per_byte.png'))}")
    else:
        typer.echo("No figure was drawn: that needs the plot extra.")
