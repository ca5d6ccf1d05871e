"""Sentences for a terminal."""

import shutil
import sys
import textwrap
from typing import TextIO

from ..core.output import printable


def say(text: str, file: TextIO | None = None) -> None:
    """On a terminal, lines break between words. In a log they stay whole, to be searched."""
    file = file or sys.stdout
    lines = [printable(line) for line in text.split("\n")]
    if file.isatty():
        width = shutil.get_terminal_size().columns
        lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
    print(*lines, sep="\n", file=file, flush=True)
