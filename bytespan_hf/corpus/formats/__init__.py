"""The formats of files. Each is a `Format` in a module of its own."""

from ..files.file import File
from .columnar import ARROW, PARQUET
from .delimited import CSV, TSV, TSV_UNQUOTED
from .documents import NOTEBOOK, TEXT
from .json_records import JSON, JSON_LINES
from .wet import WET

FORMATS = {
    "text": TEXT,
    "json": JSON,
    "jsonl": JSON_LINES,
    "csv": CSV,
    "tsv": TSV,
    "tsv-unquoted": TSV_UNQUOTED,
    "parquet": PARQUET,
    "arrow": ARROW,
    "notebook": NOTEBOOK,
    "wet": WET,
}
SUFFIXES = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes}


def is_named_as_data(file: File) -> bool:
    return not FORMATS[SUFFIXES.get(file.suffix, "text")].is_document
