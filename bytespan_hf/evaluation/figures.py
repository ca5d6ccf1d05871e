"""A matplotlib figure on which any text can be read, and which is saved whole or not at all."""

import logging
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError, require_extra, warn
from ..core.output import atomic_file, check_writable, printable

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


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Refuse a figure that could not be drawn or saved, before the work starts."""
    require_extra("plot", "matplotlib")
    if Path(path).suffix.lower() not in FORMATS:
        raise ByteSpanError(
            f"Cannot tell the format of {printable(os.fspath(path))}. End its name in one of: {', '.join(FORMATS)}."
        )
    check_writable(path, folder=False)


@contextmanager
def saved_figure(
    path: str | os.PathLike[str], size: tuple[float, float], texts: Iterable[str]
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

    families, missing = [_DEFAULT_FONT], lacking(font_manager.findfont(_DEFAULT_FONT), characters)
    # The system is asked afresh, since matplotlib's own list misses fonts installed after its first use.
    for file in sorted(font_manager.findSystemFonts(), key=_plain_fonts_first) if missing else ():
        with suppress(OSError, RuntimeError, ValueError):  # Damaged fonts, and bitmap ones such as colour emoji.
            if "lastresort" not in Path(file).name.lower() and (rest := lacking(file, missing)) != missing:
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
