"""How a command declares its options, reads its arguments, lays out its help, and prints."""

import functools
import shutil
import sys
import textwrap
from collections import defaultdict
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TextIO

import typer
from typer.core import TyperArgument, TyperCommand

from ..core.inputs import real_output
from ..core.output import printable

REQUIRED = Parameter.empty
# Headings that come last in the help.
READING, RUNNING = "Reading files", "Running"
_Function = Callable[..., None]


class Option(NamedTuple):
    """One row of a command's help, and the keyword that the command receives.

    `usage` is as in "--output -o DIR", "--quiet -q" or "--color/--no-color". With no flag it is an argument: "TEXT".
    """

    usage: str
    kind: Any
    help: str
    default: Any = None
    # The keyword, where it is not the first word of `usage`.
    name: str = ""
    min: int | None = None
    heading: str | None = None
    # A parameter of the command that gathers this option and others in a dict.
    into: str | None = None

    @property
    def keyword(self) -> str:
        return self.name or self.usage.split()[0].partition("/")[0].strip("-.").replace("-", "_").lower()

    def parameter(self) -> Parameter:
        """As typer expects it in a signature."""
        flags = [word for word in self.usage.split() if word.startswith("-")]
        metavar = next((word for word in self.usage.split() if word not in flags), None)
        if flags:
            details = typer.Option(*flags, help=self.help, metavar=metavar, rich_help_panel=self.heading, min=self.min)
        else:
            details = typer.Argument(help=self.help, metavar=metavar)
        kind = str if self.kind is Path else self.kind
        annotation = Annotated[kind | None if self.default is None else kind, details]  # type: ignore[valid-type]
        return Parameter(self.keyword, Parameter.KEYWORD_ONLY, default=self.default, annotation=annotation)

    def value(self, given: Any) -> Any:
        """A Path is made here, since typer would take an empty output for the current folder."""
        if self.kind is not Path or given is None:
            return given
        if self.keyword in ("output", "plots"):
            real_output(given)
        return Path(given)


def under(heading: str, *options: Option, into: str | None = None) -> list[Option]:
    return [option._replace(heading=heading, into=into) for option in options]


def command(*rows: Option | list[Option]) -> Callable[[_Function], _Function]:
    """Give a function these options. One that the user leaves out is None, if the function names it.

    A dict or `**keywords` gets only those that were given, so the others keep the defaults of the public API.
    """
    options = [option for row in rows for option in (row if isinstance(row, list) else [row])]

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def run(**values: Any) -> None:
            named = signature(function).parameters
            arguments: dict[str, Any] = {option.into: {} for option in options if option.into}
            for option in options:
                value = option.value(values[option.keyword])
                if value not in (None, []) or (option.keyword in named and not option.into):
                    (arguments[option.into] if option.into else arguments)[option.keyword] = value
            function(**arguments)

        parameters = [option.parameter() for option in options]
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


class Command(TyperCommand):
    """Help with examples first and options in groups. typer groups them only through rich, which is slow to load."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [str(each.metavar) for each in self.params if isinstance(each, TyperArgument)]
        required = [f"{each.opts[0]} {each.metavar}" for each in self._options(ctx) if each.required]
        return [*arguments, *required, "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            # Not wrapped, so that they can be pasted.
            formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
        arguments = [(each.metavar, each.help) for each in self.params if isinstance(each, TyperArgument)]
        groups: dict[str, list[Any]] = defaultdict(list, Arguments=arguments, Options=[])
        for each in self._options(ctx):
            groups[getattr(each, "rich_help_panel", None) or "Options"].append(each.get_help_record(ctx))
        for title in sorted(filter(groups.get, groups), key=lambda title: (title == RUNNING, title == READING)):
            with formatter.section(title):
                formatter.write_dl(groups[title], col_max=26)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """The epilog holds the examples, which stand above the options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """For an option that takes FILES, `--text a b` means `--text a --text b`. A shell makes that of `*.txt`."""
        take_files = [each.opts[0] for each in self._options(ctx) if each.metavar == "FILES"]
        spread: list[str] = []
        flag = ""
        for argument in args:
            if argument.startswith("-") and argument != "-":
                flag = argument.partition("=")[0]
            elif flag in take_files and spread[-1] != flag:
                spread.append(flag)
            spread.append(argument)
        return super().parse_args(ctx, spread)

    def _options(self, ctx: Any) -> list[Any]:
        return [each for each in self.get_params(ctx) if not isinstance(each, TyperArgument)]


def say(text: str, file: TextIO | None = None) -> None:
    """On a terminal, lines break between words. In a log they stay whole, to be searched."""
    file = file or sys.stdout
    lines = [printable(line) for line in text.split("\n")]
    if file.isatty():
        width = shutil.get_terminal_size().columns
        lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
    print(*lines, sep="\n", file=file, flush=True)
