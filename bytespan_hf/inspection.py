"""What training would read from some files, and what it would leave out."""

import os
from collections.abc import Iterator, Sequence

from .core.errors import ByteSpanError
from .core.output import plural, printable
from .core.paths import Paths
from .corpus.batches import StatsColumns, is_signal_name, stats_batch, text_buffers
from .corpus.fields import TextColumn, list_names
from .corpus.files.data_file import DataFile, FileFormat
from .corpus.files.source import FileSource, ReadOptions, open_paths
from .corpus.objects import NamedColumns
from .corpus.provenance import describe_account
from .corpus.reading import ErrorHandling, Reading
from .corpus.source import Rows, Source, stored_bytes
from .lm.signals import warning_about_signal
from .spans.counts import add_counts, load_counts

# Of each kind of file, so many are opened, and so much is read of them in all.
_FILES_A_KIND, _BYTES_A_KIND = 200, 16_000_000
_KINDS_SHOWN, _DOCUMENTS_SHOWN, _CHARACTERS_SHOWN = 12, 3, 70


def inspect_files(
    paths: Paths,
    *,
    text_column: TextColumn = None,
    encoding: str | None = None,
    format: FileFormat | None = None,
    config_name: str | None = None,
    split: str | None = None,
    errors: ErrorHandling | None = "strict",
    exclude: Paths | None = None,
) -> str:
    """Describe what training would read and leave out. Only a part of a large corpus is read, so this takes seconds.

    Args:
        paths, text_column, encoding, format, config_name, split, errors, exclude: As in `read_files`.

    Returns:
        The account of the reading, and the start of a few documents of each kind of file, to print.

    Raises:
        ByteSpanError: Where training would refuse the files.

    >>> from pathlib import Path
    >>> _ = Path("reviews.csv").write_text("stars,review\\n5,A fine film.\\n1,Too long.\\n")
    >>> print(inspect_files("reviews.csv"))
    Read 1 file. Text field: review. Unread field: stars.
    <BLANKLINE>
    csv, 'review': 1 file, 40 bytes
      reviews.csv: A fine film.
      reviews.csv: Too long.
    """
    options = ReadOptions(text_column, encoding, format, config_name, split, errors, exclude)
    source = open_paths(paths, options, may_be_counts=True)
    if not isinstance(source, Source):
        return f"Files of counts: {len(source):,}\n{add_counts(map(load_counts, source)).summary()}"
    assert isinstance(source, FileSource | NamedColumns)

    total = source.reading.for_a_task()
    notes: set[str] = set()
    blocks = []
    if isinstance(source, NamedColumns):
        source.reading = total
        starts = _look_at(source, _BYTES_A_KIND, notes)
        blocks.append([plural(source.num_rows or 0, "row"), *(f"  {start}" for start in starts)])
    else:
        for kind, files in _by_kind(source.files).items():
            heading = f"{kind}: {plural(len(files), 'file')}"
            if source.repeatable:
                heading += f", {sum(file.info.size or 0 for file in files):,} bytes"
            blocks.append([heading, *_look_at_files(files, total, notes)])
        source.reading.continue_from(total)

    lines = [*describe_account(source.provenance()), *sorted(notes)]
    for block in blocks[:_KINDS_SHOWN]:
        lines += ["", *block]
    if len(blocks) > _KINDS_SHOWN:
        lines += ["", f"And {len(blocks) - _KINDS_SHOWN:,} smaller kinds of file."]
    return "\n".join(map(printable, lines)).strip()


def _by_kind(files: Sequence[DataFile]) -> dict[str, list[DataFile]]:
    """The largest kind comes first. Plain text is told apart by its extension, and records by their fields."""
    kinds: dict[str, list[DataFile]] = {}
    for file in files:
        text = file.columns.text
        extension = os.path.splitext(file.info.base_name)[1].lower()
        detail = list_names(text.account["fields"]) if text else extension
        kinds.setdefault(f"{file.format}, {detail}" if detail else file.format, []).append(file)
    return dict(sorted(kinds.items(), key=lambda kind: -sum(file.info.size or 0 for file in kind[1])))


def _look_at_files(files: list[DataFile], total: Reading, notes: set[str]) -> list[str]:
    """Lines that show some documents. `total` gets the check's findings, scaled up to all of the files."""
    chosen = files[:: -(-len(files) // _FILES_A_KIND)]
    part, starts = total.for_a_task(), []
    for file in chosen:
        source = FileSource([file], total.for_a_task())
        own_starts = _look_at(source, _BYTES_A_KIND // len(chosen), notes)
        starts.append([f"  {file.info.base_name}: {start}" for start in own_starts])
        part.add(source.reading)
    size_read = part.sizes["read", ""]
    if len(chosen) < len(files) or size_read > _BYTES_A_KIND // 2:
        notes.add("Only a part of the text was read, so shares are estimates, and damage may lie further on.")
        scale = max(1, sum(file.info.size or 0 for file in files) / max(size_read, 1))
        for key, size in part.sizes.items():
            part.sizes[key] = round(size * scale)
    total.add(part)
    # The documents that are shown come from different files, if there are enough.
    spread = starts[:: max(1, len(starts) // _DOCUMENTS_SHOWN)]
    return [own[index] for index in range(_DOCUMENTS_SHOWN) for own in spread if index < len(own)][:_DOCUMENTS_SHOWN]


def _look_at(source: Source, size: int, notes: set[str]) -> list[str]:
    """Read about so many bytes. Returns the start of the first documents, and notes what the signals are like."""
    known = [name for name in source.signals if is_signal_name(name) and name in source.columns]
    for name, fit in source.signals.items():
        usage = (
            "stored signal"
            if name in known
            else f"looks like a signal, and is used only with signal= (--signal {name})"
        )
        notes.add(f"Column {name!r}: {usage}{fit and f' ({fit})'}.")
    names = StatsColumns.find(source.columns, known[0], None) if known else None
    if names is None and "text" not in source.columns:
        raise ByteSpanError(f"There is neither text nor a signal. The columns are: {list_names(source.columns)}.")
    starts: list[str] = []
    for rows in source.read(names.columns if names else ["text"]):
        if len(starts) < _DOCUMENTS_SHOWN:
            starts += _starts(rows, names, notes)
        size -= stored_bytes(rows.table)
        if size <= 0:
            break
    return starts[:_DOCUMENTS_SHOWN]


def _starts(rows: Rows, names: StatsColumns | None, notes: set[str]) -> Iterator[str]:
    if names:
        batch = stats_batch(rows, names)
        data, starts, ends = batch.data, batch.starts, batch.ends
        warning = warning_about_signal(batch, str(names.signal))
        if warning:
            notes.add(f"Warning: {warning}")
    else:
        data, offsets = text_buffers(rows)
        is_filled = offsets[1:] > offsets[:-1]
        starts = offsets[:-1][is_filled]
        ends = offsets[1:][is_filled]
    for start, end in zip(starts[:_DOCUMENTS_SHOWN], ends, strict=False):
        text = data[start : min(end, start + 4 * _CHARACTERS_SHOWN + 4)].tobytes().decode(errors="ignore")
        yield text if len(text) <= _CHARACTERS_SHOWN else f"{text[:_CHARACTERS_SHOWN]}..."
