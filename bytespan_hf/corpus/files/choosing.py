"""Which of the files that were found are read, and how. A file that is named is always read, or the run stops."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ...core.errors import ByteSpanError, warn
from ...core.inputs import is_output, protect
from ...core.storage import looks_like_ours
from ..fields import NoTextError, check_all_present, is_signal_name
from ..formats import FORMATS, is_named_as_data
from ..formats.stream import BinaryError, DecodingError
from ..origin import Origin
from .data_file import ONLY_TEXT, DataFile, FileOptions, NotDownloadedError, ProgramError
from .discovery import BINARY, OURS, Finder, Match
from .file import STDIN, File, opened
from .splits import CONFIGURATION, NOT_DATA, NOT_TEXT, describes, size_of

# How our reports and tables of tokens start, and how the latter end in Parquet.
_RESULT = re.compile(
    rb'\{\s*"format_version": \d+,\s*"tokenizers"|tokenizer,language,vocab_size,|.{3}"id","token","text"'
)
_REASONS = {ProgramError: "programs", BinaryError: BINARY, DecodingError: "files in another encoding"}


def counts_among(matches: Sequence[Match]) -> list[File]:
    """The files of counts, if that is what the paths stand for."""
    counts, texts = [], []
    for match in matches:
        by_content = match.files and (match.is_named or match.is_pattern) and looks_like_ours(match.files[0].path)
        own = [file for file in match.files if file.suffix == ".counts" or (by_content and looks_like_ours(file.path))]
        # Beside text, an earlier output is passed over. Among counts, it cannot be told from one more shard.
        own = own if match.is_named or not all(is_output(file.path) for file in own) else []
        # Logs may lie beside counts, but a corpus must not be passed over for them.
        if own and size_of(match.files) > 2 * size_of(own) + (1 << 20):
            raise ByteSpanError(
                f"{match.name} holds counts, and more in other files. Give a glob that ends in '*.counts' to add the "
                "counts, or exclude='*.counts' (--exclude '*.counts') to read the rest as text."
            )
        counts += own
        texts += [] if own else [match.name]
    if counts and texts:
        raise ByteSpanError(f"{texts[0]} is not a counts file, as the others are. Run `bytespan count` on it first.")
    for file in counts:
        protect(file.path)
    return counts


def open_matches(matches: Sequence[Match], options: FileOptions, finder: Finder) -> list[DataFile]:
    files = _without_unpacked_copies([file for match in matches for file in _open(match, options, finder)], finder)
    check_all_present(options.wanted, [file.columns.text for file in files if file.columns.text], files[0].file.name)
    for file in files:
        protect(0 if file.file.path == STDIN else (file.file.archive or file.file).path, is_data=True)
    return files


def _open(match: Match, options: FileOptions, finder: Finder) -> list[DataFile]:
    """Among data, a file that cannot be read is an error. Among code, it is not."""
    files, failed = [], list[tuple[File, ByteSpanError]]()
    for found, open_file in opened(match.files):
        try:
            files.append(DataFile.of(found, open_file, options, is_named=match.is_named))
        except ByteSpanError as error:
            is_pointer = isinstance(error, NotDownloadedError)
            is_binary = NOT_TEXT.fullmatch(found.base_name) or found.suffix in (".bin", ".pkl", ".h5", ".pdf")
            if match.is_named or (is_pointer and not is_binary):
                raise
            failed.append((found, BinaryError() if is_pointer else error.with_traceback(None)))
    if match.is_named and files[0].fault:
        raise files[0].fault
    labels = {file for file in files if isinstance(file.fault, NoTextError) and file.fault.has_no_text}
    is_data = match.is_named or _is_data([file for file in files if file not in labels], [file for file, _ in failed])

    kept = []
    for file in files:
        if not match.is_named and _is_result(file):
            finder.leave_out(OURS, file.file)
        elif is_data and not match.is_named and not match.is_pattern and describes(file.file):
            finder.leave_out(NOT_DATA, file.file)
        # Among source code, a .json file is more of that code, whatever it holds.
        elif file in labels and (is_data or file.file.suffix != ".json"):
            finder.leave_out("tables of labels and numbers", file.file)
        elif is_data and file.fault:
            raise file.fault
        elif is_data or FORMATS[file.format].is_document:
            kept.append(file)
        elif (
            file.columns.text and file.columns.text.is_plainly_text and not CONFIGURATION.fullmatch(file.file.base_name)
        ):
            # The rest of the folder has no signal, so this is text to be scored like the rest.
            columns = file.columns.select([name for name in file.columns.columns if not is_signal_name(name)], "")
            kept.append(replace(file, columns=columns))
        elif FORMATS[file.format].is_text:
            kept.append(replace(file, format="text", columns=ONLY_TEXT))
            finder.reading.note(
                {"records_read_as_plain_text": 1, "examples": {"records_read_as_plain_text": [file.file.base_name]}}
            )
            if isinstance(file.fault, NoTextError) and file.file.suffix != ".json":
                finder.reading.sizes["serialized", file.file.base_name] += file.file.size or 0
        else:
            failed.append((file.file, BinaryError() if isinstance(file.fault, NoTextError | None) else file.fault))
    faults = [file.fault for file in files if file.fault]
    if faults and (not kept or (options.wanted and not any(file.columns.text for file in kept))):
        raise faults[0]
    _leave_out_failed(failed, size_of([file.file for file in kept]), is_data, finder)
    if not kept:
        advice = (
            f"{match.name} holds no data or text to read. To read files that were left out, name them or give a glob."
        )
        raise ByteSpanError("\n".join([advice, *Origin(reading=finder.reading.noted).describe()]))
    return kept


def _is_result(file: DataFile) -> bool:
    """Whether it is a report or an audit's table."""
    if file.schema is not None:
        return file.schema.names == ["id", "token", "text", "uses", "documents"]
    with suppress(OSError):
        if file.format in ("json", "csv") and file.file.is_local:
            with file.file.open() as stream:
                return bool(_RESULT.match(stream.read(100)))
    return False


def _is_data(files: list[DataFile], failed: list[File]) -> bool:
    """Whether records with text, and not source code or prose, are most of the bytes."""
    files = [file for file in files if not describes(file.file)]
    documents = [file.file for file in files if FORMATS[file.format].is_document]
    records = [file.file for file in files if not FORMATS[file.format].is_document]
    records += [file for file in failed if is_named_as_data(file) and not describes(file)]
    # A few large .json files among many others are a project's fixtures.
    if len(records) <= len(documents):
        records = [file for file in records if file.suffix != ".json"]
    return size_of(records) > size_of(documents)


def _leave_out_failed(failed: list[tuple[File, ByteSpanError]], size_kept: int, is_data: bool, finder: Finder) -> None:
    for file, error in failed:
        if is_data and (is_named_as_data(file) or type(error) is ByteSpanError) and not describes(file):
            raise error
        is_counts = isinstance(error, BinaryError) and looks_like_ours(file.path)
        finder.leave_out(OURS if is_counts else _REASONS.get(type(error), "files that cannot be read"), file)
    lost = {file: error for file, error in failed if not isinstance(error, BinaryError)}
    if not lost:
        return
    largest = lost[max(lost, key=lambda file: file.size or 0)]
    if size_of(lost) > size_kept:
        raise ByteSpanError(
            f"{largest}\nFiles that cannot be read hold most of the text, so they are not just left out "
            f"({len(lost):,} in all). To do without them, name them in exclude (--exclude)."
        )
    warn(f"Files that cannot be read are left out: {len(lost):,}. The largest is {largest}")


def _without_unpacked_copies(files: list[DataFile], finder: Finder) -> list[DataFile]:
    """A download often lies beside what was unpacked from it. It is the one that is read, since it has a checksum."""
    packed = [file for file in files if file.file.archive or file.file.unpacked_name != file.file.base_name]
    by_start = {(file.file.unpacked_name, file.start[0]): file.file for file in packed}
    kept = []
    for file in files:
        twin = by_start.get((file.file.base_name, file.start[0])) if by_start and not file.file.archive else None
        if twin and not file.start[1] and twin.size != file.file.size:
            raise ByteSpanError(
                f"{file.file.name} starts as {twin.name} does, so its text would be read twice. Leave one of them out, "
                "with exclude (--exclude) if it is in a folder."
            )
        finder.leave_out("unpacked copies", file.file) if twin else kept.append(file)
    return kept
