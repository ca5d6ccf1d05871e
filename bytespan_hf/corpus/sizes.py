"""The limit on a document's size, which the readers of all formats share."""

from ..core import limits
from ..core.errors import ByteSpanError


def check_document_size(size: int, where: str) -> None:
    if size > limits.MAX_DOCUMENT_BYTES:
        raise too_long(where)


def too_long(where: str) -> ByteSpanError:
    return ByteSpanError(
        f"{where}: a document is longer than the limit of {limits.MAX_DOCUMENT_BYTES:,} bytes. Split it into several."
    )
