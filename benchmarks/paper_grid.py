"""Rerun the experiments of the ByteSpan paper on your data, and draw its figures.

    python benchmarks/paper_grid.py --english DIR --multilingual DIR --morphology M.csv --lexical-decision L.csv

Each DIR holds lm.parquet (for the byte model), train.parquet (for the tokenizers) and eval.parquet, with a "text"
column, and for --multilingual a "language" column. Every tokenizer and its scores are kept under --output, so a
second run does only what is missing. Use a new --output for other data, another model or another --min-frequency.

The manual's run has --min-frequency 2 --figures docs/figures, and its last figure --multilingual-size 32000. That takes
about 12 minutes of CPU time. --english-lm and --multilingual-lm take a Transformer in place of the n-gram model.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from datasets import Dataset

from bytespan_hf import ByteSpanTrainer, NgramLM, load_lm, read_files, score_dataset
from bytespan_hf.core.output import atomic_file
from bytespan_hf.evaluation import Yardstick, format_table, load_tokenizer, plots, train_baselines, vocabulary_overlap

SIGNALS = ("surprisal", "entropy")
BASELINES = ("BPE", "BPE-WP")
# The paper's five settings, as (constraint, method). Its other values are the trainer's defaults.
SETTINGS = (
    ("global", "incremental"),
    ("monotonic", "frequency"),
    ("monotonic", "seeding"),
    ("combined", "frequency"),
    ("combined", "seeding"),
)
NAMES = tuple(f"{constraint}, {method}" for constraint, method in SETTINGS)
BALANCED = (("monotonic", "frequency"), ("combined", "frequency"))
SENTENCE = "molecules are unstable and periodically evaporate"


class Grid:
    """The tokenizers of one corpus. Each is known by its name, its size and, unless it is a baseline, its signal."""

    def __init__(self, data: Path, output: Path, lm_name: str | None, min_frequency: int, **inputs: Any) -> None:
        self.data, self.output, self.lm_name, self.min_frequency = data, output, lm_name, min_frequency
        self.yardstick = Yardstick.read(read_files(data / "eval.parquet"), **inputs)
        self._last_counts: dict[tuple[Any, ...], Any] = {}

    @cached_property
    def lm(self) -> Any:
        if self.lm_name:
            return load_lm(self.lm_name)
        if not (self.output / "lm").exists():
            NgramLM.fit(read_files(self.data / "lm.parquet"), show_progress=False).save_pretrained(self.output / "lm")
        return load_lm(self.output / "lm")

    @cached_property
    def stats(self) -> Dataset:
        train = Dataset(pq.read_table(self.data / "train.parquet"))
        return score_dataset(train, self.lm, signals=list(SIGNALS), show_progress=False)

    def folder(self, name: str, size: int, signal: str) -> Path:
        return self.output / str(size) / (name if name in BASELINES else f"{signal}-{name.replace(', ', '-')}")

    def record(self, name: str, size: int, signal: str = "surprisal") -> dict[str, Any]:
        return json.loads((self.folder(name, size, signal) / "scores.json").read_text())

    def _keep(self, name: str, size: int, signal: str, train: Callable[[], tuple[Any, float | None]]) -> None:
        folder = self.folder(name, size, signal)
        if (folder / "scores.json").exists():
            return
        tokenizer, threshold = train()
        scores = self.yardstick.compare({name: tokenizer})[name] | {"threshold": threshold}
        for file, text in (("tokenizer.json", load_tokenizer(tokenizer).to_str()), ("scores.json", json.dumps(scores))):
            with atomic_file(folder / file) as new:
                new.write_text(text, encoding="utf-8")
        print(f"done: {folder}", flush=True)

    def run_baselines(self, sizes: Sequence[int]) -> None:
        for size in sizes:
            if (self.folder(BASELINES[-1], size, "") / "scores.json").exists():
                continue
            pair = train_baselines(read_files(self.data / "train.parquet"), size)
            for name in BASELINES:
                self._keep(name, size, "", partial(lambda tokenizer: (tokenizer, None), pair[name]))

    def run(self, sizes: Sequence[int], settings: Sequence[tuple[str, str]], balanced: bool = False) -> None:
        for signal in SIGNALS:
            for constraint, method in settings:
                name = f"{constraint}, {method}" + (", balanced" if balanced else "")
                for size in sizes:
                    self._keep(name, size, signal, partial(self._train, size, signal, constraint, method, balanced))

    def _train(self, size: int, signal: str, constraint: str, method: str, balanced: bool) -> tuple[Any, float | None]:
        trainer = ByteSpanTrainer(
            vocab_size=size,
            signal=signal,
            constraint=constraint,
            method=method,
            min_frequency=self.min_frequency if method == "incremental" else None,
            balance_by="language" if balanced else None,
            show_progress=False,
        )
        key = (signal, constraint, balanced)
        if key not in self._last_counts:
            self._last_counts = {key: trainer.count(self.stats)}
        return trainer.train_from_counts(self._last_counts[key]), self._last_counts[key].threshold

    def results(self, names: Sequence[str], size: int, signal: str = "surprisal") -> dict[str, dict[str, Any]]:
        return {name: self.record(name, size, signal) for name in names}


def english(grid: Grid, sizes: Sequence[int], figures: Path) -> None:
    grid.run_baselines(sizes)
    grid.run(sizes, SETTINGS)
    for size in sizes:
        for signal in SIGNALS:
            print(f"\nEnglish, {size:,} tokens, {signal}\n")
            print(format_table(grid.results(BASELINES + NAMES, size, signal)))
        print(f"\nOverlap of the surprisal and entropy vocabularies at {size:,} tokens\n")
        for name in NAMES:
            print(f"{name:22} {vocabulary_overlap(*(grid.folder(name, size, signal) for signal in SIGNALS)):.1%}")

    threshold = grid.record("combined, frequency", sizes[0])["threshold"]
    plots.plot_signal(SENTENCE, grid.lm.score(SENTENCE), figures / "signal.png", threshold=threshold)
    if grid.yardstick.segmentations:
        coverage = {name: [grid.record(name, size) for size in sizes] for name in BASELINES + NAMES}
        plots.plot_coverage(coverage, figures / "coverage.png")
    names = ("BPE-WP", "combined, frequency", "combined, seeding")
    largest = {name: grid.folder(name, max(sizes), "surprisal") for name in names}
    plots.plot_token_lengths(largest, figures / "token_lengths.png")


def multilingual(grid: Grid, size: int, figures: Path) -> None:
    grid.run_baselines([size])
    grid.run([size], SETTINGS)
    grid.run([size], BALANCED, balanced=True)
    balanced = {f"{constraint}, {method}": f"{constraint}, {method}, balanced" for constraint, method in BALANCED}
    for signal in SIGNALS:
        print(f"\nMultilingual, {size:,} tokens, {signal}\n")
        print(format_table(grid.results([*BASELINES, *NAMES, *balanced.values()], size, signal)))

    plots.plot_languages(grid.results(BASELINES + NAMES, size), figures / "languages.png")
    pairs = {name: (grid.record(name, size), grid.record(after, size)) for name, after in balanced.items()}
    plots.plot_fertility_change(pairs, figures / "balancing.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--english", type=Path, metavar="DIR")
    parser.add_argument("--multilingual", type=Path, metavar="DIR")
    parser.add_argument("--morphology", type=Path, metavar="CSV")
    parser.add_argument("--lexical-decision", type=Path, metavar="CSV")
    parser.add_argument("--english-lm", metavar="NAME", help="a byte model (default: fit an n-gram model)")
    parser.add_argument("--multilingual-lm", metavar="NAME", help="likewise")
    parser.add_argument("--sizes", type=int, nargs="+", default=[16_000, 32_000, 64_000], metavar="N")
    parser.add_argument("--multilingual-size", type=int, default=128_000, metavar="N")
    parser.add_argument(
        "--min-frequency", type=int, default=20, metavar="N", help="for the incremental method (20 suits 500 MB)"
    )
    parser.add_argument("--output", type=Path, default=Path("out/paper_grid"), metavar="DIR")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="default: figures, under --output")
    args = parser.parse_args()
    if not args.english and not args.multilingual:
        parser.error("give --english, --multilingual or both")
    figures = args.figures or args.output / "figures"
    plots.check_figure_path(figures / "signal.png")

    if args.english:
        gold = {"morphology": args.morphology, "lexical_decision": args.lexical_decision}
        grid = Grid(args.english, args.output / "english", args.english_lm, args.min_frequency, **gold)
        english(grid, args.sizes, figures)
    if args.multilingual:
        output = args.output / "multilingual"
        grid = Grid(args.multilingual, output, args.multilingual_lm, args.min_frequency, language_column="language")
        multilingual(grid, args.multilingual_size, figures)


if __name__ == "__main__":
    main()
