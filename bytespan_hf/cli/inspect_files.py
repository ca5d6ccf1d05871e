"""bytespan inspect."""

from typing import Any

from .options import Files, with_reading
from .terminal import say


@with_reading
def inspect(files: Files, *, reading: dict[str, Any]) -> None:
    """Show what training would read from some files, and what it would leave out."""
    from .. import inspect_files

    say(inspect_files(files, **reading))
