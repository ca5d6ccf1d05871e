"""Results as a table for the terminal, and as JSON or CSV files."""

import csv
import json
import os
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from ..core.errors import ByteSpanError
from ..core.output import atomic_file, check_writable, plural, printable
from ..core.paths import PathLike
from ..spans.usage import RARE_USES
from .measures import MIN_DOCUMENTS

Results = Mapping[str, Mapping[str, Any]]
Overlaps = Mapping[str, Mapping[str, float]]

FORMAT_VERSION = 2
# Each measure's heading, in two lines.
HEADINGS = {
    "fertility": "\nFertility",
    "mean_fertility": "Language\nmean",
    "bytes_per_token": "Bytes per\ntoken",
    "ngram_bits_per_byte": "N-gram\nbits/B",
    "renyi_efficiency": "Renyi\neff.",
    "morph_alignment": "Morph.\nalign.",
    "morph_coverage": "Morph.\ncover.",
    "boundary_f1": "Bound.\nF1",
    "cognitive_plausibility": "Cogn.\nplaus.",
}
_LOWER_IS_BETTER = ("fertility", "mean_fertility", "ngram_bits_per_byte")
_CHANGES = {"tokens": "Tokens", "ngram_bits_per_byte": "N-gram bits"}
_COUNTS = ("documents", "bytes", "tokens", "unknown_tokens")
# A wider table of overlaps is left to the report.
_MOST_OVERLAPS = 6
WIDTH, _WIDTH_FOR_SIZES = 80, 100
_WIDEST_CELL = 38
_GAP = "  "


def format_table(results: Results, *, overlaps: Overlaps | None = None) -> str:
    """Named results of `evaluate` as text: one row a tokenizer, then the tables by language if there are several.

    Several sizes are listed from the smallest, each with its tokens and its share of rare ones.

    >>> results = {"BPE": {"vocab_size": 800, "fertility": 1.5}, "BPE-WP": {"vocab_size": 800, "fertility": 2.0}}
    >>> print(format_table(results))
    Tokenizer  Size  Fertility
    BPE         800     1.500*
    BPE-WP      800     2.000
    <BLANKLINE>
    * best in the comparison. Lower is better for fertility, higher for the rest.
    """
    has_sizes = len({scores.get("vocab_size") for scores in results.values()}) > 1
    if has_sizes:
        results = dict(sorted(results.items(), key=lambda result: result[1].get("vocab_size", 0)))
    keys = [key for key in HEADINGS if any(key in scores for scores in results.values())]
    languages = sorted({language for scores in results.values() for language in scores.get("languages", ())})
    if len(languages) < 2 and "mean_fertility" in keys:
        keys.remove("mean_fertility")
    sizes = [f"{scores['vocab_size']:,}" if "vocab_size" in scores else "-" for scores in results.values()]
    columns = [["", "Tokenizer", *results], ["", "Size", *sizes]]
    for key in keys:
        columns.append([*HEADINGS[key].split("\n"), *_cells(key, [scores.get(key) for scores in results.values()])])
    notes = _notes(results, keys)
    if has_sizes and all("rare_share" in scores for scores in results.values()):
        columns[2:2] = (
            ["", "Tokens", *(f"{scores['tokens']:,}" for scores in results.values())],
            ["", "Rare", *(f"{scores['rare_share']:.0%}" for scores in results.values())],
        )
        notes.append(
            f"Rare is the share of the vocabulary that this text uses under {RARE_USES} times. It falls with more text."
        )
    width = _WIDTH_FOR_SIZES if has_sizes else WIDTH
    blocks = [aligned([row for row in zip(*columns, strict=True) if any(row)], width)]
    blocks += _change_table(results, width)
    if len(languages) > 1:
        blocks += _language_tables(results, languages, keys)
    blocks += _parity_tables(results)
    if overlaps and not (has_sizes and len(overlaps) > _MOST_OVERLAPS):
        names = [name for name in dict.fromkeys([*results, *overlaps]) if name in overlaps]
        rows = [[name, *(f"{overlaps[name][other]:.1%}" for other in names)] for name in names]
        blocks.append(aligned([["Vocabulary overlap", *names], *rows]))
    return "\n\n".join([*blocks, wrapped(notes)] if notes else blocks)


def _language_tables(results: Results, languages: list[str], keys: list[str]) -> list[str]:
    titles = {"fertility": "Fertility", "ngram_bits_per_byte": "N-gram bits/B", "renyi_efficiency": "Renyi efficiency"}
    if "ngram_bits_per_byte" not in keys:
        del titles["ngram_bits_per_byte"]
    tables = []
    for key, title in titles.items():
        rows = [[title, *results]]
        for language in languages:
            values = [scores.get("languages", {}).get(language, {}).get(key) for scores in results.values()]
            rows.append([language, *_cells(key, values)])
        tables.append(aligned(rows))
    return tables


def _notes(results: Results, keys: list[str]) -> list[str]:
    notes = []
    if len(results) > 1 and keys:
        lower = "fertility and bits" if "ngram_bits_per_byte" in keys else "fertility"
        notes.append(f"* best in the comparison. Lower is better for {lower}, higher for the rest.")
    compared = [scores for scores in results.values() if "change" in scores and scores["documents"] < MIN_DOCUMENTS]
    if any(scores["change"]["tokens"]["interval"] is None for scores in compared):
        notes.append(f"An interval needs at least {MIN_DOCUMENTS} documents.")
    for name, scores in results.items():
        if unknown := scores.get("unknown_tokens"):
            notes.append(f"{name} gave {unknown:,} unknown tokens: it loses text, which flatters its scores.")
        elif lossy := scores.get("lossy_documents"):
            documents = plural(scores["documents"], "document")
            notes.append(f"{name} loses text in {lossy:,} of {documents}, which flatters its scores.")
    return notes


def _change_table(results: Results, width: int) -> list[str]:
    """No table, or one. Several baselines get a column."""
    compared = {name: scores for name, scores in results.items() if scores.get("change")}
    if not compared:
        return []
    baselines = {scores["baseline"]["name"] for scores in compared.values()}
    headings = [f"{_CHANGES[key]} (95% interval)" for key in next(iter(compared.values()))["change"]]
    rows = [["Tokenizer", "Against", *headings] if len(baselines) > 1 else [f"Against {min(baselines)}", *headings]]
    for name, scores in compared.items():
        baseline = [scores["baseline"]["name"]] if len(baselines) > 1 else []
        rows.append([name, *baseline, *map(_change_cell, scores["change"].values())])
    return [aligned(rows, width)]


def _parity_tables(results: Results) -> list[str]:
    parities = {name: scores["parity"] for name, scores in results.items() if "parity" in scores}
    if not parities:
        return []
    rows = [["Tokens against the cheapest", *parities]]
    for language in next(iter(parities.values()))["languages"]:
        ratios = [each["languages"][language]["against_cheapest"] for each in parities.values()]
        rows.append([language, *(f"{ratio:.2f}" for ratio in ratios)])
    totals = [["Parallel text", "Mean tokens", "Dearest language", "Gini"]]
    for name, each in parities.items():
        gini = "-" if each["gini"] is None else f"{each['gini']:.3f}"
        totals.append([name, f"{each['mean_tokens']:,.0f}", f"{each['most_tokens']:,}", gini])
    return [aligned(totals), aligned(rows)]


def _change_cell(change: Mapping[str, Any]) -> str:
    if change["value"] is None:
        return "-"
    interval = " ({:+.2f} to {:+.2f})".format(*(100 * end for end in change["interval"])) if change["interval"] else ""
    return f"{change['value']:+.2%}{interval}"


def _cells(key: str, values: Sequence[float | None]) -> list[str]:
    known = [round(value, 3) for value in values if value is not None]
    best = (min if key in _LOWER_IS_BETTER else max)(known) if len(known) > 1 else None
    return ["- " if value is None else f"{value:.3f}" + ("*" if round(value, 3) == best else " ") for value in values]


def check_file(path: PathLike, *suffixes: str) -> None:
    if Path(path).suffix.lower() not in suffixes:
        name = printable(os.fspath(path))
        raise ByteSpanError(f"Cannot tell the format of {name}. End it in {' or '.join(suffixes)}.")
    check_writable(path, folder=False)


def check_report_path(path: PathLike) -> None:
    """Refuse a path that `write_report` could not write, before the work starts."""
    check_file(path, ".json", ".csv")


def write_report(path: PathLike, results: Results, overlaps: Overlaps | None = None) -> None:
    """Write JSON or CSV, as the name says."""
    check_report_path(path)
    # A file name that is not UTF-8 reaches us as lone surrogates.
    with atomic_file(path) as new, open(new, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        if Path(path).suffix.lower() == ".csv":
            _write_csv(file, results, overlaps or {})
        else:
            report = {"format_version": FORMAT_VERSION, "tokenizers": results, "overlap": overlaps or {}}
            file.write(json.dumps(report, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def _write_csv(file: TextIO, results: Results, overlaps: Overlaps) -> None:
    # Columns keep their places: those of later versions come last.
    later = ["ngram_bits_per_byte", "lossy_documents", "baseline"]
    later += [f"{key}_change{part}" for key in _CHANGES for part in ("", "_low", "_high")]
    if any("parity" in scores for scores in results.values()):
        later += ["parity_gini", "parity_tokens", "parity_against_cheapest"]
    later.append("rare_share")
    keys = ["vocab_size", *(key for key in HEADINGS if key not in later), *_COUNTS]
    shares = {other: f"overlap with {printable(other)}" for other in overlaps}
    writer = csv.DictWriter(file, ["tokenizer", "language", *keys, *shares.values(), *later], extrasaction="ignore")
    writer.writeheader()
    for name, scores in results.items():
        flat = {**scores, "tokenizer": inert(name), "baseline": inert(scores.get("baseline", {}).get("name", ""))}
        for key, change in scores.get("change", {}).items():
            flat[f"{key}_change"] = change["value"]
            flat[f"{key}_change_low"], flat[f"{key}_change_high"] = change["interval"] or (None, None)
        languages = {language: dict(measures) for language, measures in scores.get("languages", {}).items()}
        if parity := scores.get("parity"):
            flat |= {"parity_gini": parity["gini"], "parity_tokens": parity["mean_tokens"]}
            for language, measures in parity["languages"].items():
                languages.setdefault(language, {}).update({f"parity_{key}": each for key, each in measures.items()})
        writer.writerow(flat | {column: overlaps[name][other] for other, column in shares.items()})
        for language, measures in languages.items():
            labels = {"tokenizer": inert(name), "language": inert(language), "vocab_size": scores["vocab_size"]}
            writer.writerow(labels | measures)


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def format_lm_table(comparison: Mapping[str, Any]) -> str:
    """The result of `compare_lm` as text, with a table for each budget."""
    results = comparison["tokenizers"]
    settings = comparison["settings"]
    blocks = []
    for budget in comparison["equal"]:
        rows = [[f"Equal {budget}", "Steps", "MB", "Bits/byte", "SD", "Change", "By seed"]]
        for name, result in results.items():
            scores = result[f"equal_{budget}"]
            run, deviation = scores["runs"][0], scores["deviation"]
            row = [name, f"{run['steps']:,}", f"{run['train_bytes'] / 1e6:,.2f}", f"{scores['bits_per_byte']:.4f}"]
            row += ["-" if deviation is None else f"{deviation:.4f}", "", ""]
            if "change" in scores:
                row[-2:] = f"{scores['change']:+.2%}", "{:+.2%} to {:+.2%}".format(*scores["change_range"])
            rows.append(row)
        if len(results) == 1:
            rows = [row[:-2] for row in rows]
        elif comparison["seeds"] == 1:
            rows = [row[:-1] for row in rows]
        blocks.append(aligned(rows))

    runs = {name: result[f"equal_{comparison['equal'][0]}"]["runs"][0] for name, result in results.items()}
    fewest, most = (extreme(run["parameters"] for run in runs.values()) for extreme in (min, max))
    size = " to ".join(dict.fromkeys(f"{count / 1e6:,.2f}" for count in (fewest, most)))
    notes = [
        f"Lower is better. A {settings['num_layers']}-layer model of width {settings['hidden_size']}, {size} million "
        f"parameters, {comparison['held_out']['bytes']:,} held-out bytes. SD is the standard deviation over seeds, "
        f"of which there are {comparison['seeds']}."
    ]
    if len(results) > 1:
        notes.append(f"Changes are against {next(iter(results))}, seed for seed.")
    if "compute" in comparison["equal"] and most > 1.02 * fewest:
        notes.append("Equal compute means equal steps here, and a step costs more with a larger vocabulary.")
    for name, run in runs.items():
        if run["lossy_passages"]:
            share = f"{run['lossy_passages']:,} of {comparison['held_out']['passages']:,} held-out passages"
            notes.append(f"{name} loses text in {share}, which flatters its scores.")
    return "\n\n".join([*blocks, wrapped(notes)])


def display_width(text: str) -> int:
    """How many columns of a terminal the text fills."""
    shown = (character for character in text if unicodedata.category(character) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in shown)


def aligned(rows: Sequence[Sequence[str]], width: int = WIDTH) -> str:
    """Names on the left and the rest to the right. Columns that do not fit go on below, beside the names again."""
    names, *columns = ([_shortened(printable(cell)) for cell in column] for column in zip(*rows, strict=True))
    names = _padded(names, left=True)
    blocks = [names]
    for column in (_padded(column, left=False) for column in columns):
        if display_width(blocks[-1][0] + _GAP + column[0]) > width:
            blocks.append(names)
        blocks[-1] = [line + _GAP + cell for line, cell in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(line.rstrip() for line in block if line.strip()) for block in blocks)


def wrapped(notes: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(printable(note), WIDTH, break_on_hyphens=False) for note in notes)


def _padded(cells: list[str], *, left: bool) -> list[str]:
    width = max(map(display_width, cells))
    gaps = [" " * (width - display_width(cell)) for cell in cells]
    return [cell + gap if left else gap + cell for cell, gap in zip(cells, gaps, strict=True)]


def _shortened(name: str) -> str:
    """Paths differ most at their ends, so a long one loses its middle."""
    start, end = name[:8], name[8:]
    if display_width(name) <= _WIDEST_CELL:
        return name
    end = end[-_WIDEST_CELL:]
    while display_width(f"{start}…{end}") > _WIDEST_CELL:
        end = end[1:]
    return f"{start}…{end}"
