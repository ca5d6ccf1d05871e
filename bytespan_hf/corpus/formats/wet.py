"""Common Crawl's WET files: WARC records that each hold the text of one page."""

import re
from collections.abc import Iterator

from ...core.errors import ByteSpanError
from ..files.file import as_stream
from ..records import Record, in_batches
from .stream import Format, Stream


def _pages(stream: Stream) -> Iterator[Record]:
    from warcio import ArchiveIterator

    for number, record in enumerate(ArchiveIterator(as_stream(stream.chunks), no_record_parse=True), 1):
        if record.rec_type in ("request", "response", "resource"):
            raise ByteSpanError(f"{stream.file.name} holds raw web traffic, and no text. Give the crawl's WET files.")
        body = record.raw_stream.read()
        if len(body) != record.length:
            raise EOFError(f"it ends inside record {number}")
        if record.rec_type == "conversion":
            yield number, {"text": body, "url": record.rec_headers.get_header("WARC-Target-URI")}
        elif record.rec_type != "warcinfo":
            stream.reading.skip("records", "metadata")


_MAGIC = re.compile(rb"WARC/\d\.\d+\r?\n")
WET = Format(lambda stream: in_batches(_pages(stream)), magic=_MAGIC, is_text=False, unit="record")
