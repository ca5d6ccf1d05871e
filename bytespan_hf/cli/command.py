"""How a command reads its arguments, lays out its help, and prints."""

import shutil
import sys
import textwrap
from collections import defaultdict
from typing import Any, TextIO

from typer.core import TyperArgument, TyperCommand

from ..core.output import printable
from .options import READING, RUNNING

_TAKE_SEVERAL = ("--text", "--baselines", "--lm-text", "--train", "--parallel", "--parity")


class Command(TyperCommand):
    """Help with examples first and options in groups. typer groups them only through rich, which is slow to load."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        required = [f"{each.opts[0]} {each.metavar}" for each in self._options(ctx) if each.required]
        return [*(str(each.metavar) for each in self._arguments()), *required, "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            # Not wrapped, so that they can be pasted.
            formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
        groups: dict[str, list[Any]] = defaultdict(list, Arguments=[], Options=[])
        groups["Arguments"] += [(each.metavar, each.help or "") for each in self._arguments()]
        for each in self._options(ctx):
            groups[getattr(each, "rich_help_panel", None) or "Options"].append(each.get_help_record(ctx))
        for title in sorted(groups, key=lambda title: (title == RUNNING, title == READING)):
            rows = groups[title]
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """The epilog holds the examples, which stand above the options."""

    def _arguments(self) -> list[TyperArgument]:
        return [each for each in self.params if isinstance(each, TyperArgument)]

    def _options(self, ctx: Any) -> list[Any]:
        return [each for each in self.get_params(ctx) if not isinstance(each, TyperArgument)]


class SpreadingCommand(Command):
    """Lets `--text a b` mean `--text a --text b`, which is what a shell makes of `--text *.txt`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        option = None
        for argument in args:
            if argument.startswith("-") and argument != "-":
                name = argument.partition("=")[0]
                option = name if name in _TAKE_SEVERAL else None
            elif option and spread[-1] != option:
                spread.append(option)
            spread.append(argument)
        return super().parse_args(ctx, spread)


def say(text: str, file: TextIO | None = None) -> None:
    """On a terminal, lines break between words. In a log they stay whole, to be searched."""
    file = file or sys.stdout
    lines = [printable(line) for line in text.split("\n")]
    if file.isatty():
        width = shutil.get_terminal_size().columns
        lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
    print(*lines, sep="\n", file=file, flush=True)
