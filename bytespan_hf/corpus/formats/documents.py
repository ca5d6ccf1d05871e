"""Files that are one document each: plain text, and the source of a notebook's cells."""

import json
import re
from collections.abc import Iterator

from ...core.errors import ByteSpanError
from ..fields import AS_TEXT_ADVICE
from .stream import Format, Stream


def _read_notebook(stream: Stream) -> Iterator[bytes]:
    try:
        notebook = json.loads(b"".join(stream.chunks).decode(errors="surrogateescape"))
        # Before version 4, cells stood in worksheets, and code was called "input".
        sheets = [notebook] if "cells" in notebook else notebook["worksheets"]
        sources = ["".join(cell.get("source", cell.get("input", ""))) for sheet in sheets for cell in sheet["cells"]]
    except (json.JSONDecodeError, LookupError, TypeError, AttributeError, RecursionError) as error:
        problem = f"{stream.file.name} is not a whole notebook ({error!r})"
        raise ByteSpanError(f"{problem}. Mend it, or {AS_TEXT_ADVICE}.") from None
    yield "\n\n".join(filter(None, sources)).encode(errors="surrogatepass")


TEXT = Format(lambda stream: stream.chunks, (".txt", ".text"), is_document=True)
_CELLS = re.compile(rb'\s*\{\s*"cells"\s*:\s*\[\s*\{\s*"(cell_type|attachments)"')
NOTEBOOK = Format(_read_notebook, (".ipynb",), _CELLS, is_document=True)
