"""`bytespan evaluate`: compare tokenizers on held-out text and gold files."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError, require_extra
from ..core.output import atomic_folder, check_writable
from .options import PARALLEL_HELP, READING, Quiet, open_parallel, under, with_reading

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
        typer.Option("--text", metavar="FILES", help="Held-out text: files, folders, globs, - or a Hub dataset."),
    ] = None,
    baselines: Annotated[
        list[str] | None,
        under(
            _BASELINES,
            "Your training text. At each tokenizer's size, it trains BPE with the best of the gpt2, cl100k and o200k "
            "patterns, and BPE and BPE-WP (its vocabulary, matched as WordPiece) with the tokenizer's own cuts.",
            "FILES",
        ),
    ] = None,
    unigram: Annotated[bool, under(_BASELINES, "Add Unigram to the baselines.", None, "--unigram")] = False,
    against: Annotated[
        str | None,
        under(_BASELINES, "Give changes against this tokenizer. Default: the best stock BPE of --baselines."),
    ] = None,
    lm_text: Annotated[
        list[str] | None, under(_MEASURES, "Other text. Adds the bits per byte of an n-gram model of it.", "FILES")
    ] = None,
    ngram_order: Annotated[int, under(_MEASURES, "Tokens in an n-gram of that model.", "N")] = 2,
    parallel: Annotated[
        list[str] | None,
        under(_MEASURES, f"The same content in each language, to compare their tokens. {PARALLEL_HELP}", "FILES"),
    ] = None,
    morphology: Annotated[
        Path | None, under(_MEASURES, "Gold segmentations: Word, Gold_standard_segmentation, Origin.", "CSV")
    ] = None,
    lexical_decision: Annotated[
        Path | None, under(_MEASURES, "Lexical decision data: spelling, lexicality, rt, accuracy.", "CSV")
    ] = None,
    output: Annotated[
        list[Path] | None, typer.Option("--output", "-o", metavar="FILE", help="Write the results as .json or .csv.")
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw the figures into this folder (needs the plot extra).")
    ] = None,
    language_column: Annotated[
        str | None, under(_MEASURES, 'Report each value of this column. Default: "language", if any.')
    ] = None,
    baselines_split: Annotated[
        str | None, under(READING, "As --split, for the text of --baselines. Default: train.")
    ] = None,
    lm_split: Annotated[str | None, under(READING, "As --split, for the text of --lm-text. Default: train.")] = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Compare tokenizers on held-out text, overall and for each language."""
    from .. import read_files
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

    def read(files: list[str] | None, split: str | None) -> Any:
        return read_files(files, **reading | {"split": split}) if files else None

    split, encoding = reading.get("split"), reading.get("encoding")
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
            loaded, read(baselines, baselines_split), unigram=unigram, stock=True, show_progress=not quiet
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


def _draw(folder: Path, tokenizers: dict[str, Any], results: dict[str, dict[str, Any]]) -> None:
    from ..evaluation import plots

    (first_name, first), *others = results.items()
    with atomic_folder(folder) as new:
        plots.plot_token_lengths(tokenizers, new / "token_lengths.png")
        if "morph_coverage" in first:
            # Names that differ only in the size, such as out/16000 and out/32000, share a line.
            series = defaultdict(list)
            for name, scores in results.items():
                series[re.sub(rf"[ /_-]?(?<!\d){scores['vocab_size']}(?!\d)", "", name) or name].append(scores)
            plots.plot_coverage(series, new / "coverage.png")
        if "parity" in first:
            plots.plot_parity(results, new / "parity.png")
        if "languages" in first:
            plots.plot_languages(results, new / "languages.png")
        if "languages" in first and others:
            pairs = {f"{first_name} → {name}": (first, scores) for name, scores in others}
            plots.plot_fertility_change(pairs, new / "fertility_change.png")
