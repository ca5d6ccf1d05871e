"""Jupyter notebooks. The source of the cells is one document, and outputs are left out."""

import json
from typing import TextIO

from ...core.errors import ByteSpanError
from ..fields import AS_TEXT_ADVICE


def read_notebook(stream: TextIO, name: str) -> str:
    try:
        notebook = json.load(stream)
        # Before version 4, cells stood in worksheets, and code was called "input".
        sheets = [notebook] if "cells" in notebook else notebook["worksheets"]
        sources = ["".join(cell.get("source", cell.get("input", ""))) for sheet in sheets for cell in sheet["cells"]]
    except ByteSpanError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ByteSpanError(f"{name} is not a whole notebook ({error!r}). Mend it, or {AS_TEXT_ADVICE}.") from None
    return "\n\n".join(filter(None, sources))
