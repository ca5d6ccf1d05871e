"""Common Crawl's WET files: WARC records that each hold the text of one page."""

from collections.abc import Iterator
from itertools import count
from typing import IO

from ...core.errors import ByteSpanError
from ..reading import Reading
from ..records import Record
from ..source import check_document_size

_LINE_BYTES = 1 << 16


def read_wet(stream: IO[bytes], name: str, reading: Reading) -> Iterator[Record]:
    for number in count(1):
        where, line = f"{name}, record {number}", b"\n"
        while line.isspace():
            line = stream.readline(_LINE_BYTES)
        if not line:
            return
        headers = {}
        while (header := stream.readline(_LINE_BYTES)).strip():
            key, _, value = header.decode(errors="replace").partition(":")
            headers[key.lower()] = value.strip()
        length = headers.get("content-length", "")
        if not line.startswith(b"WARC/") or not length.isdecimal():
            raise ByteSpanError(f"{where}: the file is cut off or damaged here. Download it again.")
        check_document_size(int(length), where)
        body = stream.read(int(length))
        if len(body) < int(length):
            raise ByteSpanError(f"{where}: the file ends inside this record, so it is cut off. Download it again.")
        if headers.get("warc-type") == "conversion":
            yield number, {"text": body, "url": headers.get("warc-target-uri")}
        elif headers.get("warc-type") in ("request", "response", "resource"):
            raise ByteSpanError(f"{where} holds raw web traffic, and no extracted text. Give the crawl's WET files.")
        elif headers.get("warc-type") != "warcinfo":
            reading.skip("records", "metadata")
