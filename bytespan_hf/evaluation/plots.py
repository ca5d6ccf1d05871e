"""The figures of the ByteSpan paper. Each function writes one PNG, SVG or PDF file and needs the `plot` extra."""

import logging
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tokenizers.pre_tokenizers import ByteLevel

from ..core.errors import ByteSpanError, check_number, warn
from ..core.libraries import require_extra
from ..core.output import atomic_file, check_writable, printable
from ..core.paths import PathLike
from ..tokenizer.loading import TokenizerLike, load_tokenizer
from .pieces import constraint_spans
from .report import Results
from .vocabulary import Vocabulary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "check_drawable",
    "check_figure_path",
    "plot_bits_per_byte",
    "plot_coverage",
    "plot_fertility_change",
    "plot_languages",
    "plot_parity",
    "plot_signal",
    "plot_sizes",
    "plot_token_lengths",
]

MAX_SIGNAL_BYTES = 200
# Okabe and Ito's palette, which people with colour blindness can tell apart.
_COLORS = ("#000000", "#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#888888")
_MARKERS = "osD^vP*Xp"
_CONSTRAINT_COLORS = {"global": "#d55e00", "monotonic": "#e69f00", "combined": "#009e73"}
_LONGEST_SHOWN = 20


def plot_signal(
    text: str, values: Sequence[float] | np.ndarray, path: PathLike, *, threshold: float, signal: str = "surprisal"
) -> None:
    """The signal over the bytes of a sentence, above the spans that each constraint finds.

    >>> plot_signal("a cat", [3.0, 1.0, 4.0, 2.0, 0.5], "signal.png", threshold=1.5)
    """
    check_drawable(text)
    threshold = check_number("threshold", threshold)
    values = np.asarray(values, np.float32)
    spans = constraint_spans(text, values, threshold)
    edges = np.array([0, *accumulate(len(character.encode()) for character in text)])
    letters = [visible(character) for character in text]
    with saved_figure(path, (max(6, 1.4 + 0.16 * len(values)), 3.6), [*letters, signal]) as (figure, readable):
        curve, bars = figure.subplots(2, sharex=True, height_ratios=[3, 1.3])
        ceiling = 1.1 * max(values[np.isfinite(values)].max(initial=0), threshold, 0.1)
        curve.plot(np.arange(len(values)) + 0.5, np.minimum(values, ceiling), "o-", color="#333333", ms=3, lw=1)
        curve.axhline(threshold, color=_CONSTRAINT_COLORS["global"], ls="--", lw=1, label=f"threshold {threshold:.3g}")
        curve.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        curve.set(ylabel=f"{readable(signal)} (nats)", xlim=(0, len(values)))
        for _, (start, _) in ByteLevel(add_prefix_space=False).pre_tokenize_str(text)[1:]:
            curve.axvline(edges[start], color="#bbbbbb", lw=0.8, zorder=0)
        curve.set_xticks((edges[:-1] + edges[1:]) / 2, [readable(letter) for letter in letters])
        curve.tick_params(axis="x", length=0, labelbottom=True, labelsize=11)
        for label in curve.get_xticklabels():
            if len(label.get_text()) > 2:
                label.set(rotation=90, fontsize=7)

        for row, (constraint, found) in enumerate(spans.items()):
            ends = accumulate(map(len, found))
            boxes = [(end - len(span) + 0.1, len(span) - 0.2) for span, end in zip(found, ends, strict=True)]
            bars.broken_barh(boxes, (row - 0.33, 0.66), color=_CONSTRAINT_COLORS[constraint], lw=0)
        bars.set_yticks(range(len(spans)), list(spans))
        bars.invert_yaxis()
        bars.tick_params(length=0, labelbottom=False)
        bars.spines[:].set_visible(False)


def check_drawable(text: str) -> None:
    """Refuse a text that `plot_signal` has no room for."""
    if not 0 < len(text.encode()) <= MAX_SIGNAL_BYTES:
        raise ByteSpanError(
            f"The figure has room for 1 to {MAX_SIGNAL_BYTES} bytes, and the text has {len(text.encode()):,}. "
            "Give one sentence."
        )


def plot_coverage(series: Mapping[str, Sequence[Mapping[str, Any]]], path: PathLike) -> None:
    """Morphological coverage by vocabulary size: a line for each name, through its results of `evaluate`.

    >>> results = [{"vocab_size": 1000, "morph_coverage": 0.1}, {"vocab_size": 2000, "morph_coverage": 0.2}]
    >>> plot_coverage({"BPE": results}, "coverage.png")
    """
    _plot_by_size(series, path, "morph_coverage", "Morphological coverage", "Evaluate with a morphology file.")


def plot_sizes(series: Mapping[str, Sequence[Mapping[str, Any]]], path: PathLike) -> None:
    """Held-out tokens by vocabulary size: a line for each name, through its results of `evaluate`.

    >>> plot_sizes({"BPE": [{"vocab_size": 1000, "tokens": 900}, {"vocab_size": 2000, "tokens": 800}]}, "sizes.png")
    """
    _plot_by_size(series, path, "tokens", "Held-out tokens", "Evaluate on text.")


def _plot_by_size(
    series: Mapping[str, Sequence[Mapping[str, Any]]], path: PathLike, key: str, label: str, fix: str
) -> None:
    _require([scores for results in series.values() for scores in results], key, fix)
    with saved_figure(path, (7, 3.4), series) as (figure, readable):
        axes = figure.subplots()
        for index, results in enumerate(series.values()):
            points = sorted((scores["vocab_size"], scores[key]) for scores in results)
            axes.plot(*zip(*points, strict=True), lw=1.2, **_look(index))
        axes.set(xlabel="Vocabulary size", ylabel=label)
        if key == "tokens":
            axes.yaxis.set_major_formatter("{x:,.0f}")
        else:
            axes.set_ylim(0, 1.08 * axes.dataLim.y1 or 1)
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params(axis="x", nbins=6, integer=True)
        axes.grid()
        _legend(figure, axes.lines, series, readable)


def plot_token_lengths(tokenizers: Mapping[str, TokenizerLike], path: PathLike) -> None:
    """How many tokens of each length the named tokenizers have, in bytes, without a prefix or a leading space.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> plot_token_lengths(train_baselines(["a rose is a rose"], 600), "lengths.png")
    """
    lengths = range(1, _LONGEST_SHOWN + 1)
    with saved_figure(path, (7, 3.4), tokenizers) as (figure, readable):
        axes = figure.subplots()
        for index, tokenizer in enumerate(tokenizers.values()):
            counts = np.zeros(_LONGEST_SHOWN + 1, int)
            for length, count in Vocabulary(load_tokenizer(tokenizer)).lengths().items():
                counts[min(length, _LONGEST_SHOWN)] += count
            axes.plot(lengths, counts[1:], lw=1.2, **_look(index))
        axes.set_xticks(lengths, [*map(str, lengths[:-1]), f" {_LONGEST_SHOWN}+"])
        axes.set(xlabel="Token length (bytes)", ylabel="Tokens in the vocabulary", ylim=(0, None))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.grid(axis="y")
        _legend(figure, axes.lines, tokenizers, readable)


def plot_languages(results: Results, path: PathLike) -> None:
    """Fertility and Rényi efficiency in each language, from named results of `evaluate`.

    >>> languages = {"Basque": {"fertility": 1.6, "renyi_efficiency": 0.5}}
    >>> plot_languages({"BPE": {"languages": languages}}, "languages.png")
    """
    languages = _languages(results.values())
    with saved_figure(path, (_width(languages), 6), [*results, *languages]) as (figure, readable):
        panels = figure.subplots(2, sharex=True)
        shifts = (np.arange(len(results)) - (len(results) - 1) / 2) * 0.7 / len(results)
        for axes, key in zip(panels, ("fertility", "renyi_efficiency"), strict=True):
            for index, scores in enumerate(results.values()):
                places = np.arange(len(languages)) + shifts[index]
                axes.plot(places, _by_language(scores, languages, key), ls="", **_look(index))
            _language_axis(axes, [readable(language) for language in languages])
        # Languages written without spaces can lie far above the rest.
        if panels[0].dataLim.y1 > 3 * panels[0].dataLim.y0 > 0:
            from matplotlib.ticker import LogLocator

            panels[0].set_yscale("log")
            panels[0].yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            panels[0].yaxis.set_major_formatter("{x:g}")
            panels[0].minorticks_off()
        panels[0].set_ylabel("Fertility (lower is better)")
        panels[1].set_ylabel("Rényi efficiency")
        _legend(figure, panels[0].lines, results, readable)


def plot_parity(results: Results, path: PathLike) -> None:
    """The tokens that parallel text takes in each language, from named results of `evaluate`. A level row is fair.

    >>> parity = {"gini": 0.05, "languages": {"English": {"tokens": 900}, "Hindi": {"tokens": 1100}}}
    >>> plot_parity({"BPE": {"parity": parity}}, "parity.png")
    """
    _require(list(results.values()), "parity", "Evaluate with parallel text.")
    parities = [scores["parity"] for scores in results.values()]
    # From the cheapest to the dearest.
    languages = _languages(parities)
    order = np.argsort(np.nanmean([_by_language(each, languages, "tokens") for each in parities], axis=0))
    languages = [languages[index] for index in order]
    names = [f"{name} (Gini {each['gini'] or 0:.3f})" for name, each in zip(results, parities, strict=True)]
    with saved_figure(path, (_width(languages), 4), [*names, *languages]) as (figure, readable):
        axes = figure.subplots()
        for index, each in enumerate(parities):
            axes.plot(_by_language(each, languages, "tokens"), lw=0.8, **_look(index))
        axes.set_ylabel("Tokens for the same content")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        _language_axis(axes, [readable(language) for language in languages])
        _legend(figure, axes.lines, names, readable)


def plot_fertility_change(pairs: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Any]]], path: PathLike) -> None:
    """The change in each language's fertility, for named pairs of results such as (unbalanced, balanced).

    >>> before, after = ({"languages": {"Hindi": {"fertility": value}}} for value in (2.0, 1.8))
    >>> plot_fertility_change({"balancing": (before, after)}, "change.png")
    """
    languages = _languages([scores for pair in pairs.values() for scores in pair])
    with saved_figure(path, (_width(languages), 3.8), [*pairs, *languages]) as (figure, readable):
        axes, width = figure.subplots(), 0.8 / len(pairs)
        for index, pair in enumerate(pairs.values()):
            before, after = (_by_language(scores, languages, "fertility") for scores in pair)
            places = np.arange(len(languages)) - 0.4 + (index + 0.5) * width
            axes.bar(
                places, 100 * (after / np.where(before, before, np.nan) - 1), width, color=_look(index + 1)["color"]
            )
        axes.axhline(0, color="black", lw=0.8)
        axes.set_ylabel("Change in fertility (%)\nbelow 0: fewer tokens")
        _language_axis(axes, [readable(language) for language in languages])
        _legend(figure, axes.containers, pairs, readable)


def plot_bits_per_byte(comparison: Mapping[str, Any], path: PathLike) -> None:
    """The result of `compare_lm`: a dot for each seed and a bar at their mean, with a panel for each budget.

    >>> scores = {"bits_per_byte": 1.7, "runs": [{"bits_per_byte": 1.69}, {"bits_per_byte": 1.71}]}
    >>> plot_bits_per_byte({"equal": ["text"], "tokenizers": {"BPE": {"equal_text": scores}}}, "bits.png")
    """
    results = comparison["tokenizers"]
    budgets = comparison["equal"]
    with saved_figure(path, (4 + 3 * len(budgets), 1.3 + 0.32 * len(results)), results) as (figure, readable):
        panels = figure.subplots(1, len(budgets), sharex=True, sharey=True, squeeze=False)[0]
        for axes, budget in zip(panels, budgets, strict=True):
            for row, result in enumerate(results.values()):
                scores = result[f"equal_{budget}"]
                color = _look(row)["color"]
                seeds = [run["bits_per_byte"] for run in scores["runs"]]
                axes.plot(seeds, [row] * len(seeds), "o-", color=color, ms=4, lw=0.8, alpha=0.6)
                axes.plot(scores["bits_per_byte"], row, "|", color=color, ms=14, mew=2)
            axes.set(title=f"Equal {budget}", xlabel="Held-out bits per byte (lower is better)")
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.locator_params(axis="x", nbins=6)
            axes.grid(axis="x")
        panels[0].set_yticks(range(len(results)), [_shortened(readable(name)) for name in results])
        panels[0].set_ylim(len(results) - 0.5, -0.5)


def _require(results: Sequence[Mapping[str, Any]], key: str, fix: str) -> None:
    if not results or any(key not in scores for scores in results):
        raise ByteSpanError(f"This figure needs results that have {key!r}. {fix}")


def _languages(results: Iterable[Mapping[str, Any]]) -> list[str]:
    results = list(results)
    _require(results, "languages", "Evaluate on data with a language column.")
    return sorted({language for scores in results for language in scores["languages"]})


def _by_language(scores: Mapping[str, Any], languages: Sequence[str], key: str) -> np.ndarray:
    return np.array([scores["languages"].get(language, {}).get(key) for language in languages], float)


def _width(languages: Sequence[str]) -> float:
    return min(max(7, 1.5 + 0.34 * len(languages)), 100)


def _look(index: int) -> dict[str, Any]:
    return {"color": _COLORS[index % len(_COLORS)], "marker": _MARKERS[index % len(_MARKERS)], "ms": 3.5}


def _language_axis(axes: "Axes", labels: Sequence[str]) -> None:
    axes.set_xticks(range(len(labels)), map(_shortened, labels), rotation=45, ha="right", rotation_mode="anchor")
    axes.set_xlim(-0.5, len(labels) - 0.5)
    for place in range(0, len(labels), 2):
        axes.axvspan(place - 0.5, place + 0.5, color="#f3f3f3", lw=0, zorder=0)
    axes.grid(axis="y")


def _legend(figure: "Figure", handles: Iterable[Any], names: Iterable[str], readable: Callable[[str], str]) -> None:
    labels = [_shortened(readable(name)) for name in names]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, labels), default=0))))
    # The texts are set afterwards, because matplotlib drops a label that starts with an underscore.
    legend = figure.legend(list(handles), ["x"] * len(labels), loc="outside upper center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _shortened(label: str) -> str:
    return label if len(label) <= 70 else f"{label[:29]}…{label[-40:]}"


FORMATS = (".png", ".svg", ".pdf")
_DEFAULT_FONT = "DejaVu Sans"
_STYLE = {
    # Dollar signs and backslashes in users' text are not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
}


def check_figure_path(path: PathLike) -> None:
    """Refuse a figure that could not be drawn or saved, before the work starts."""
    require_extra("plot", "matplotlib")
    if Path(path).suffix.lower() not in FORMATS:
        raise ByteSpanError(
            f"Cannot tell the format of {printable(os.fspath(path))}. End its name in one of: {', '.join(FORMATS)}."
        )
    check_writable(path, folder=False)


@contextmanager
def saved_figure(
    path: PathLike, size: tuple[float, float], texts: Iterable[str]
) -> Iterator[tuple[Any, Callable[[str], str]]]:
    """Yield a figure, and a function that makes any of `texts` fit to draw on it. Saves the figure at the end."""
    check_figure_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    families, missing = find_fonts(set(printable("".join(texts))))
    code_points = {ord(character): f"<U+{ord(character):04X}>" for character in missing}
    if missing:
        warn(
            f"No installed font has {' '.join(sorted(missing)[:8])}, so the figure shows code points in their place. "
            "Install a font for this script, such as Noto (on Debian: fonts-noto-core and fonts-noto-cjk)."
        )
    style: Any = {**_STYLE, "font.family": families}
    with rc_context(style), _without_weight_notices():
        figure = Figure(figsize=size, layout="constrained")
        yield figure, lambda text: printable(text).translate(code_points)
        with atomic_file(path) as new:
            figure.savefig(new, format=Path(path).suffix[1:].lower(), dpi=110, facecolor="white")


@contextmanager
def _without_weight_notices() -> Iterator[None]:
    """matplotlib logs each use of a font that comes in one weight only, as many for Chinese do."""

    def is_news(record: logging.LogRecord) -> bool:
        return "font weight" not in record.getMessage()

    logger = logging.getLogger("matplotlib.font_manager")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def find_fonts(characters: set[str]) -> tuple[list[str], set[str]]:
    """Font families that between them draw the characters, and the characters that no font has."""
    from matplotlib import font_manager

    def lacking(file: str, wanted: set[str]) -> set[str]:
        font = font_manager.get_font(file)
        return {character for character in wanted if not font.get_char_index(ord(character))}

    families = [_DEFAULT_FONT]
    missing = lacking(font_manager.findfont(_DEFAULT_FONT), characters)
    # The system is asked afresh, since matplotlib's own list misses fonts installed after its first use.
    for file in sorted(font_manager.findSystemFonts(), key=_plain_fonts_first) if missing else ():
        with suppress(OSError, RuntimeError, ValueError):  # Damaged fonts, and bitmap ones such as colour emoji.
            rest = missing if "lastresort" in Path(file).name.lower() else lacking(file, missing)
            if rest != missing:
                font_manager.fontManager.addfont(file)
                families.append(font_manager.get_font(file).family_name)
                missing = rest
        if not missing:
            break
    return families, missing


def _plain_fonts_first(file: str) -> tuple[bool, bool, str]:
    name = Path(file).name.lower()
    return any(style in name for style in ("bold", "italic", "oblique")), "sans" not in name, name


def visible(character: str) -> str:
    """A character that stands alone under an axis: a space gets a sign, and a combining mark a base."""
    if character == " ":
        return "␣"
    category = unicodedata.category(character)
    if category.startswith("M"):
        return "◌" + character
    return ascii(character)[1:-1] if category in ("Cf", "Zs") else character
