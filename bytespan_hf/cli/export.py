"""`bytespan export`: the same ids in a file that another program reads."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.output import printable
from .options import with_reading
from .terminal import say


@with_reading
def export(
    tokenizer: Annotated[
        str, typer.Argument(metavar="TOKENIZER", help="A folder, a tokenizer.json or a Hub name.", show_default=False)
    ],
    to: Annotated[str, typer.Option("--to", metavar="NAME", help="tokenizers-1, or gguf for llama.cpp.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PATH", help="A folder for tokenizers-1, a file for gguf.")
    ],
    text: Annotated[
        list[str] | None,
        typer.Option("--text", metavar="FILES", help="Report the share of these documents whose ids agree."),
    ] = None,
    fast: Annotated[
        bool, typer.Option("--fast", help="For tokenizers 1.0 alone: keep only the cuts that change ids.")
    ] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a tokenizer for tokenizers 1.0 or for llama.cpp, with the same ids."""
    from .. import export, read_files

    result = export(tokenizer, to, output, texts=read_files(text, **reading) if text else None, fast=fast)
    say(f"Exported to {printable(str(output))}")
    if fast:
        say("Load it only with tokenizers 1.0 or later. Earlier versions take far too long over it.")
    if text:
        # Rounded down, so that 100% means all.
        percent = 10_000 * result["agreeing"] // result["documents"] / 100
        say(f"The ids agree on {result['agreeing']:,} of {result['documents']:,} documents ({percent:g}%).")
        for cause, found in result["differences"].items():
            say(f"  In {found['documents']:,}, {cause}, as in {printable(repr(found['example']))}.")
