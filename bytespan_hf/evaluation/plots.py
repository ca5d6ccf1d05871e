"""The figures of the ByteSpan paper. Each function writes one PNG, SVG or PDF file and needs the `plot` extra."""

import logging
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers.pre_tokenizers import ByteLevel

from ..core.errors import ByteSpanError, check_number, warn
from ..core.libraries import require_extra
from ..core.output import atomic_file, printable
from ..core.paths import PathLike
from ..tokenizer.loading import TokenizerLike
from .pieces import constraint_spans
from .report import Results, check_file
from .vocabulary import Vocabulary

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
    letters = [_visible(character) for character in text]
    with _figure(path, (max(6, 1.4 + 0.16 * len(values)), 3.6), [*letters, signal]) as figure:
        curve, bars = figure.subplots(2, sharex=True, height_ratios=[3, 1.3])
        ceiling = 1.1 * max(values[np.isfinite(values)].max(initial=0), threshold, 0.1)
        curve.plot(np.arange(len(values)) + 0.5, np.minimum(values, ceiling), "o-", color="#333333", ms=3, lw=1)
        curve.axhline(threshold, color=_CONSTRAINT_COLORS["global"], ls="--", lw=1, label=f"threshold {threshold:.3g}")
        curve.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        curve.set(ylabel=f"{_label(signal)} (nats)", xlim=(0, len(values)))
        for _, (start, _) in ByteLevel(add_prefix_space=False).pre_tokenize_str(text)[1:]:
            curve.axvline(edges[start], color="#bbbbbb", lw=0.8, zorder=0)
        curve.set_xticks((edges[:-1] + edges[1:]) / 2, map(_label, letters))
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
    with _chart(path, (7, 3.4), series) as axes:
        for index, results in enumerate(series.values()):
            points = sorted((scores["vocab_size"], scores[key]) for scores in results)
            axes.plot(*zip(*points, strict=True), lw=1.2, **_look(index))
        axes.set(xlabel="Vocabulary size", ylabel=label)
        if key == "morph_coverage":
            axes.set_ylim(0, 1.08 * axes.dataLim.y1 or 1)
        axes.yaxis.set_major_formatter("{x:,.0f}" if key == "tokens" else lambda share, _: f"{100 * share:.3g}%")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params(axis="x", nbins=6, integer=True)
        axes.grid(axis="x")


def plot_token_lengths(tokenizers: Mapping[str, TokenizerLike], path: PathLike) -> None:
    """How many tokens of each length the named tokenizers have, in bytes, without a prefix or a leading space.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> plot_token_lengths(train_baselines(["a rose is a rose"], 600), "lengths.png")
    """
    lengths = range(1, _LONGEST_SHOWN + 1)
    with _chart(path, (7, 3.4), tokenizers) as axes:
        for index, tokenizer in enumerate(tokenizers.values()):
            own = [len(text.removeprefix(b" ")) for text in Vocabulary(tokenizer).ordinary().values()]
            counts = np.bincount(np.clip(own, 1, _LONGEST_SHOWN).astype(int), minlength=_LONGEST_SHOWN + 1)
            axes.plot(lengths, counts[1:], lw=1.2, **_look(index))
        axes.set_xticks(lengths, [*map(str, lengths[:-1]), f" {_LONGEST_SHOWN}+"])
        axes.set(xlabel="Token length (bytes)", ylabel="Tokens in the vocabulary", ylim=(0, None))
        axes.yaxis.set_major_formatter("{x:,.0f}")


def plot_languages(results: Results, path: PathLike) -> None:
    """Fertility and Rényi efficiency in each language, from named results of `evaluate`.

    >>> languages = {"Basque": {"fertility": 1.6, "renyi_efficiency": 0.5}}
    >>> plot_languages({"BPE": {"languages": languages}}, "languages.png")
    """
    languages = _languages(results.values())
    with _chart(path, (7, 6), results, languages, rows=2) as panels:
        shifts = (np.arange(len(results)) - (len(results) - 1) / 2) * 0.7 / len(results)
        for axes, key in zip(panels, ("fertility", "renyi_efficiency"), strict=True):
            for index, scores in enumerate(results.values()):
                places = np.arange(len(languages)) + shifts[index]
                axes.plot(places, _by_language(scores, languages, key), ls="", **_look(index))
        # Languages written without spaces can lie far above the rest.
        if panels[0].dataLim.y1 > 3 * panels[0].dataLim.y0 > 0:
            from matplotlib.ticker import LogLocator

            panels[0].set_yscale("log")
            panels[0].yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            panels[0].yaxis.set_major_formatter("{x:g}")
            panels[0].minorticks_off()
        panels[0].set_ylabel("Fertility (lower is better)")
        panels[1].set_ylabel("Rényi efficiency")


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
    with _chart(path, (7, 4), names, languages) as axes:
        for index, each in enumerate(parities):
            axes.plot(_by_language(each, languages, "tokens"), lw=0.8, **_look(index))
        axes.set_ylabel("Tokens for the same content")
        axes.yaxis.set_major_formatter("{x:,.0f}")


def plot_fertility_change(pairs: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Any]]], path: PathLike) -> None:
    """The change in each language's fertility, for named pairs of results such as (unbalanced, balanced).

    >>> before, after = ({"languages": {"Hindi": {"fertility": value}}} for value in (2.0, 1.8))
    >>> plot_fertility_change({"balancing": (before, after)}, "change.png")
    """
    languages = _languages([scores for pair in pairs.values() for scores in pair])
    width = 0.8 / len(pairs)
    with _chart(path, (7, 3.8), pairs, languages) as axes:
        for index, pair in enumerate(pairs.values()):
            before, after = (_by_language(scores, languages, "fertility") for scores in pair)
            changes = 100 * (after / np.where(before, before, np.nan) - 1)
            places = np.arange(len(languages)) - 0.4 + (index + 0.5) * width
            axes.bar(places, changes, width, color=_look(index + 1)["color"])
        axes.axhline(0, color="black", lw=0.8)
        axes.set_ylabel("Change in fertility (%)\nbelow 0: fewer tokens")


def plot_bits_per_byte(comparison: Mapping[str, Any], path: PathLike) -> None:
    """The result of `compare_lm`: a dot for each seed and a bar at their mean, with a panel for each budget.

    >>> scores = {"bits_per_byte": 1.7, "runs": [{"bits_per_byte": 1.69}, {"bits_per_byte": 1.71}]}
    >>> plot_bits_per_byte({"equal": ["text"], "tokenizers": {"BPE": {"equal_text": scores}}}, "bits.png")
    """
    results = comparison["tokenizers"]
    budgets = comparison["equal"]
    with _figure(path, (4 + 3 * len(budgets), 1.3 + 0.32 * len(results)), results) as figure:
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
        panels[0].set_yticks(range(len(results)), map(_label, results))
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


def _look(index: int) -> dict[str, Any]:
    return {"color": _COLORS[index % len(_COLORS)], "marker": _MARKERS[index % len(_MARKERS)], "ms": 3.5}


def check_figure_path(path: PathLike) -> None:
    """Refuse a figure that could not be drawn or saved, before the work starts."""
    require_extra("plot", "matplotlib")
    check_file(path, ".png", ".svg", ".pdf")


@contextmanager
def _chart(
    path: PathLike, size: tuple[float, float], names: Iterable[str], languages: Sequence[str] = (), rows: int = 1
) -> Iterator[Any]:
    """Yield axes, on which to draw one series for each name. The legend and any axis of languages are added here."""
    labels, width = list(map(_label, names)), min(max(size[0], 1.5 + 0.34 * len(languages)), 100)
    with _figure(path, (width, size[1]), [*labels, *languages]) as figure:
        yield figure.subplots(rows, sharex=True)
        for axes in figure.axes:
            axes.grid(axis="y")
            if languages:
                places = range(len(languages))
                axes.set_xticks(places, map(_label, languages), rotation=45, ha="right", rotation_mode="anchor")
                axes.set_xlim(-0.5, len(languages) - 0.5)
                for place in places[::2]:
                    axes.axvspan(place - 0.5, place + 0.5, color="#f3f3f3", lw=0, zorder=0)
        series = figure.axes[0].containers or list(figure.axes[0].lines)
        columns = max(1, int(width / (0.7 + 0.075 * max(map(len, labels), default=0))))
        # The texts are set afterwards, because matplotlib drops a label that starts with an underscore.
        legend = figure.legend(series, ["x"] * len(labels), loc="outside upper center", ncols=columns)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)


@contextmanager
def _figure(path: PathLike, size: tuple[float, float], texts: Iterable[str]) -> Iterator[Any]:
    """Yield a figure whose fonts can draw these texts, and save it at the end."""
    check_figure_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    style: Any = {**_STYLE, "font.family": _fonts_for(set(printable("".join(texts))))}
    with rc_context(style), warnings.catch_warnings(), ExitStack() as cleanup:
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # matplotlib logs each use of a font that comes in one weight only, as many for Chinese do.
        logger = logging.getLogger("matplotlib.font_manager")
        logger.addFilter(is_news := lambda record: "font weight" not in record.getMessage())
        cleanup.callback(logger.removeFilter, is_news)
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        with atomic_file(path) as new:
            figure.savefig(new, format=Path(path).suffix[1:].lower(), dpi=110, facecolor="white")


def _fonts_for(missing: set[str]) -> list[str]:
    """Font families that between them draw the characters."""
    from matplotlib import font_manager

    families: list[str] = []
    # The system is asked afresh, since matplotlib's own list misses fonts installed after its first use.
    for file in [font_manager.findfont(_DEFAULT_FONT), *sorted(font_manager.findSystemFonts(), key=_plain_fonts_first)]:
        with suppress(OSError, RuntimeError, ValueError):  # Damaged fonts, and bitmap ones such as colour emoji.
            font = font_manager.get_font(file)
            found = {character for character in missing if font.get_char_index(ord(character))}
            if not families or (found and "lastresort" not in Path(file).name.lower()):
                font_manager.fontManager.addfont(file)
                families.append(font.family_name)
                missing = missing - found
        if not missing:
            return families
    warn(
        f"No installed font has {' '.join(sorted(missing)[:8])}, so the figure shows boxes in their place. "
        "Install a font for this script, such as Noto (on Debian: fonts-noto-core and fonts-noto-cjk)."
    )
    return families


def _plain_fonts_first(file: str) -> tuple[bool, bool, str]:
    name = Path(file).name.lower()
    return any(style in name for style in ("bold", "italic", "oblique")), "sans" not in name, name


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 70 else f"{text[:29]}…{text[-40:]}"


def _visible(character: str) -> str:
    """A character that stands alone under an axis: a space gets a sign, and a combining mark a base."""
    if character == " ":
        return "␣"
    category = unicodedata.category(character)
    if category.startswith("M"):
        return "◌" + character
    return ascii(character)[1:-1] if category in ("Cf", "Zs") else character
