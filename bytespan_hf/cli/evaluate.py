"""`bytespan evaluate`: compare tokenizers on held-out text and gold files."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ..core.errors import ByteSpanError, require_extra
from ..core.output import atomic_folder, check_writable
from ..core.progress import Progress
from .options import Quiet, with_reading

Tokenizers = Annotated[
    list[str],
    typer.Argument(metavar="TOKENIZER...", help="Folders, tokenizer.json files or Hub names.", show_default=False),
]


class Command(TyperCommand):
    """Lets `--text a b` mean `--text a --text b`, which is what a shell makes of `--text *.txt`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        option = None
        for argument in args:
            if argument.startswith("-") and argument != "-":
                name = argument.partition("=")[0]
                option = name if name in ("--text", "--baselines", "--lm-text", "--train") else None
            elif option and spread[-1] != option:
                spread.append(option)
            spread.append(argument)
        return super().parse_args(ctx, spread)


@with_reading
def evaluate(
    tokenizers: Tokenizers,
    text: Annotated[
        list[str] | None,
        typer.Option("--text", metavar="FILES", help="Held-out text: files, folders, globs, - or a Hub dataset."),
    ] = None,
    morphology: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Gold segmentations: Word, Gold_standard_segmentation, Origin.")
    ] = None,
    lexical_decision: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Lexical decision data: spelling, lexicality, rt, accuracy.")
    ] = None,
    baselines: Annotated[
        list[str] | None,
        typer.Option(
            "--baselines",
            metavar="FILES",
            help="Your training text. BPE and BPE-WP are trained on it at each tokenizer's size, and compared.",
        ),
    ] = None,
    output: Annotated[
        list[Path] | None, typer.Option("--output", "-o", metavar="FILE", help="Write the results as .json or .csv.")
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw the figures into this folder (needs the plot extra).")
    ] = None,
    language_column: Annotated[
        str | None, typer.Option(metavar="NAME", help='Report each value of this column. Default: "language", if any.')
    ] = None,
    baselines_split: Annotated[
        str | None, typer.Option(metavar="NAME", help="As --split, for the text of --baselines. Default: train.")
    ] = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Compare tokenizers by the paper's measures, overall and for each language."""
    from .. import read_files
    from ..evaluation.comparison import Yardstick
    from ..evaluation.report import check_report_path, format_table, write_report
    from ..evaluation.vocabulary import overlap_matrix
    from ..tokenizer.loading import load_tokenizer

    for path in output or ():
        check_report_path(path)
    if plots:
        require_extra("plot", "matplotlib")
        check_writable(plots, folder=True)
    if "-" in (text or ()) and "-" in (baselines or ()):
        raise ByteSpanError("Standard input can be read only once. Give --text or --baselines a file.")

    def read(files: list[str] | None, split: str | None) -> Any:
        return read_files(files, **reading | {"split": split}) if files else None

    split, encoding = reading.get("split"), reading.get("encoding")
    progress = Progress.shown(not quiet)
    loaded = {name: load_tokenizer(name) for name in tokenizers}
    yardstick = Yardstick.read(read(text, split), morphology, lexical_decision, None, language_column, encoding)
    if baselines:
        loaded |= _baselines_for(loaded, read(baselines, baselines_split), progress)
    results = yardstick.measure(loaded, progress)
    overlaps = overlap_matrix(loaded) if len(loaded) > 1 else None
    try:
        for path in output or ():
            write_report(path, results, overlaps)
    finally:  # Neither a full disk nor a closed pipe may cost both copies of the results.
        typer.echo(format_table(results, overlaps=overlaps))
    if plots:
        _draw(plots, loaded, results)


def _baselines_for(tokenizers: dict[str, Any], source: Any, progress: Progress) -> dict[str, Any]:
    from ..evaluation.baselines import train_baselines_at

    trained = train_baselines_at(source, [each.get_vocab_size() for each in tokenizers.values()], None, progress)
    named = {}
    for size, pair in trained.items():
        for kind, baseline in pair.items():
            name = f"{kind} {size}" if len(trained) > 1 else kind
            named[f"{name} (baseline)" if name in tokenizers else name] = baseline
    return named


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
        if "languages" in first:
            plots.plot_languages(results, new / "languages.png")
        if "languages" in first and others:
            pairs = {f"{first_name} → {name}": (first, scores) for name, scores in others}
            plots.plot_fertility_change(pairs, new / "fertility_change.png")
