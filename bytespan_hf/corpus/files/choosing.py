"""Which of the files that were found are read, and how. A file that is named is always read, or the run stops."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...core.errors import ByteSpanError, warn
from ...core.inputs import is_output, protect
from ...core.storage import looks_like_ours
from ..fields import NoTextError, check_all_present, is_signal_name
from ..formats import FORMATS, is_named_as_data
from ..formats.stream import BINARY, NotTextError
from ..origin import AS_PLAIN_TEXT, Origin
from .data_file import ONLY_TEXT, PROGRAMS, DataFile, FileOptions, NotDownloadedError
from .discovery import OURS, Finder, Match
from .file import STDIN, File, opened
from .splits import CONFIGURATION, NOT_DATA, NOT_TEXT, describes, size_of

# How our reports and audits start, and the columns of the latter.
_RESULT = re.compile(rb'\{\s*"format_version": \d+,\s*"tokenizers"|tokenizer,language,vocab_size,')
_AUDIT_COLUMNS = ["id", "token", "text", "uses", "documents"]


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
    files = [DataFile.of(file, open_file, options, is_named=match.is_named) for file, open_file in opened(match.files)]
    for file in files:
        if file.fault and (match.is_named or _is_missed(file)):
            raise file.fault
    if match.is_named:
        return files
    is_data, kept, failed = _is_data(files), list[DataFile](), list[DataFile]()
    for file in files:
        if _is_result(file):
            finder.leave_out(OURS, file.file)
        elif is_data and not match.is_pattern and describes(file.file):
            finder.leave_out(NOT_DATA, file.file)
        # Among source code, a .json file is more of that code, whatever it holds.
        elif _has_only_labels(file) and (is_data or file.file.suffix != ".json"):
            finder.leave_out("tables of labels and numbers", file.file)
        elif is_data and file.fault and (is_named_as_data(file.file) or not isinstance(file.fault, NotTextError)):
            raise file.fault
        else:
            chosen = file if is_data else _among_code(file, finder)
            (failed if chosen.fault else kept).append(chosen)
    faults = [file.fault for file in files if file.fault and not isinstance(file.fault, NotTextError)]
    if faults and (not kept or (options.wanted and not any(file.columns.text for file in kept))):
        raise faults[0]
    _leave_out_failed(failed, size_of([file.file for file in kept]), finder)
    if not kept:
        problem = f"{match.name} holds no data or text to read."
        advice = "To read files that were left out, name them or give a glob."
        raise ByteSpanError("\n".join([f"{problem} {advice}", *Origin(reading=finder.reading.noted).describe()]))
    return kept


def _is_missed(file: DataFile) -> bool:
    """Whether it has not been downloaded, and would have been read."""
    is_binary = NOT_TEXT.fullmatch(file.file.base_name) or file.file.suffix in (".bin", ".pkl", ".h5", ".pdf")
    return isinstance(file.fault, NotDownloadedError) and not is_binary


def _has_only_labels(file: DataFile) -> bool:
    return isinstance(file.fault, NoTextError) and file.fault.is_table and not file.fault.has_text


def _is_result(file: DataFile) -> bool:
    """Whether it is a report, an audit's table or a file of counts."""
    if file.schema is not None and file.schema.names == _AUDIT_COLUMNS:
        return True
    if isinstance(file.fault, NotTextError):
        return looks_like_ours(file.file.path)
    if file.is_text and file.format in ("json", "csv") and file.file.is_local:
        with file.file.reporting(), file.file.open() as stream:
            return bool(_RESULT.match(stream.read(100)))
    return False


def _is_data(files: list[DataFile]) -> bool:
    """Whether records with text, and not source code or prose, are most of the bytes."""
    if all(FORMATS[file.format].is_document for file in files):
        return False
    files = [file for file in files if not describes(file.file) and not _has_only_labels(file)]
    documents = [file.file for file in files if FORMATS[file.format].is_document and not file.fault]
    records = [file.file for file in files if not FORMATS[file.format].is_document]
    # A few large .json files among many others are a project's fixtures.
    if len(records) <= len(documents):
        records = [file for file in records if file.suffix != ".json"]
    return size_of(records) > size_of(documents)


def _among_code(file: DataFile, finder: Finder) -> DataFile:
    """There, a file of records gives its text field if it clearly has one, and is otherwise plain text."""
    if FORMATS[file.format].is_document:
        return file
    if file.gives_plain_field and not CONFIGURATION.fullmatch(file.file.base_name):
        # The rest of the folder has no signal, so this is text to be scored like the rest.
        unscored = [name for name in file.columns.columns if not is_signal_name(name)]
        return replace(file, columns=file.columns.select(unscored, file.file.name))
    if not file.is_text:
        is_damaged = file.fault and not isinstance(file.fault, NoTextError)
        return file if is_damaged else replace(file, fault=NotTextError(f"{file.file.name} has no text."))
    finder.reading.note({AS_PLAIN_TEXT: 1, "examples": {AS_PLAIN_TEXT: [file.file.base_name]}})
    if isinstance(file.fault, NoTextError) and file.fault.is_table and file.fault.has_text:
        finder.reading.sizes["serialized", file.file.base_name] += file.file.size or 0
    return replace(file, format="text", columns=ONLY_TEXT, fault=None, schema=None)


def _leave_out_failed(failed: list[DataFile], size_kept: int, finder: Finder) -> None:
    lost = []
    for file in failed:
        reason = file.fault.reason if isinstance(file.fault, NotTextError) else "files that cannot be read"
        finder.leave_out(reason, file.file)
        if reason not in (BINARY, PROGRAMS):
            lost.append(file)
    if not lost:
        return
    largest = max(lost, key=lambda file: file.file.size or 0).fault
    if size_of([file.file for file in lost]) > size_kept:
        raise ByteSpanError(
            f"{largest}\nFiles that cannot be read hold most of the text, so they are not just left out "
            f"({len(lost):,} in all). To do without them, name them in exclude (--exclude)."
        )
    warn(f"Files that cannot be read are left out: {len(lost):,}. The largest is {largest}")


def _without_unpacked_copies(files: list[DataFile], finder: Finder) -> list[DataFile]:
    """A download often lies beside what was unpacked from it. It is the one that is read, since it has a checksum."""
    packed = [file for file in files if file.file.archive or file.file.unpacked_name != file.file.base_name]
    by_start = {(file.file.unpacked_name, file.start): file for file in packed}
    kept = []
    for file in files:
        twin = by_start.get((file.file.unpacked_name, file.start), file)
        if (twin.file.archive, twin.file.base_name) == (file.file.archive, file.file.base_name):
            kept.append(file)
        elif file.start[1] or twin.file.size == file.file.size:
            finder.leave_out("unpacked copies", file.file)
        else:
            raise ByteSpanError(
                f"{file.file.name} starts as {twin.file.name} does, so its text would be read twice. Leave one of them "
                "out, with exclude (--exclude) if it is in a folder."
            )
    return kept
