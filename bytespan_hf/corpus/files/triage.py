"""What to do with each of the files that were found, and not named: read it, read it as text, or leave it out."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from ...core.errors import ByteSpanError, warn
from ..account import AS_TEXT, add_accounts
from ..batches import signal_columns
from ..fields import NoTextError
from .data_file import DataFile, Options
from .decoding import BinaryError, DecodingError
from .entries import Entry
from .folders import CONFIGURATION, NOT_DATA, Finder, describes
from .formats import COLUMNAR, SUFFIXES
from .streams import inner_suffix


def _size(entries: Iterable[Entry]) -> int:
    return sum(entry.size or 0 for entry in entries)


def _is_named_as_data(entry: Entry) -> bool:
    return SUFFIXES.get(inner_suffix(entry.base_name), "text") != "text"


def open_found(entries: Sequence[Entry], options: Options, finder: Finder, *, in_folder: bool) -> list[DataFile]:
    """Among data, a file of records that cannot be read is an error. Among source code or prose, it is not."""
    files: list[DataFile] = []
    failed: list[tuple[Entry, ByteSpanError]] = []

    @contextmanager
    def trying(entry: Entry) -> Iterator[None]:
        try:
            yield
        except ByteSpanError as error:
            failed.append((entry, error.with_traceback(None)))

    for entry in entries:
        with trying(entry):
            for member in finder.unpacked(entry):
                with trying(member):
                    files.append(DataFile(member, options, found=True))

    records = [file.entry for file in files if file.format != "text"]
    records += [entry for entry, _ in failed if _is_named_as_data(entry)]
    records = [entry for entry in records if not describes(entry)]
    others = [file.entry for file in files if file.format == "text" and not describes(file.entry)]
    # A few large .json files among many others are a project's fixtures.
    tables = [entry for entry in records if inner_suffix(entry.base_name) != ".json" or len(records) > len(others)]
    is_data = _size(tables) > _size(others)

    kept = []
    for file in files:
        if is_data and in_folder and describes(file.entry):
            finder.leave_out(NOT_DATA, file.entry)
        elif is_data or file.format == "text":
            kept.append(file.with_columns())
        else:
            with trying(file.entry):
                kept.append(_as_records_or_text(file, options, finder))
    if options.fields and records and not any(file.columns.text for file in kept):
        DataFile(records[0], options).with_columns()

    for entry, error in failed:
        if is_data and (_is_named_as_data(entry) or type(error) is ByteSpanError) and not describes(entry):
            raise error
        finder.leave_out(_reason(error), entry)
    if lost := [(entry, error) for entry, error in failed if not isinstance(error, BinaryError)]:
        largest = max(lost, key=lambda each: each[0].size or 0)[1]
        if _size(entry for entry, _ in lost) > _size(file.entry for file in kept):
            raise ByteSpanError(
                f"{largest}\nFiles that cannot be read hold most of the text, so they are not just left out "
                f"({len(lost):,} in all). To do without them, name them in --exclude."
            )
        warn(f"Files that cannot be read are left out: {len(lost):,}. The largest is {largest}")
    return kept


def _as_records_or_text(file: DataFile, options: Options, finder: Finder) -> DataFile:
    if not CONFIGURATION.fullmatch(file.entry.base_name):
        try:
            file.with_columns()
        except ByteSpanError as error:
            if file.format in COLUMNAR and not isinstance(error, NoTextError):
                raise
        if file.holds_documents():
            # The rest of the folder has no signal, so this is text to be scored like the rest.
            names = [name for name in file.columns.stored if not signal_columns([name])]
            file.columns = file.columns.select(names, file.name)
            return file
    if file.format in COLUMNAR:
        raise BinaryError(f"{file.name} has no clear column of text.")
    text = DataFile(file.entry, options, found=True, format="text")
    finder.account = add_accounts(finder.account, {AS_TEXT: 1, "examples": {AS_TEXT: [file.entry.base_name]}})
    return text


def _reason(error: ByteSpanError) -> str:
    if isinstance(error, DecodingError):
        return "files with stray bytes (see --errors)" if error.is_stray else "files in another encoding"
    return "binary files" if isinstance(error, BinaryError) else "files that cannot be read"
