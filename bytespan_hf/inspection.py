"""What training would read from some files, and what it would leave out."""

from collections.abc import Iterator, Sequence

from typing_extensions import Unpack

from .core.errors import ByteSpanError
from .core.output import plural, printable
from .core.parallel import ending_threads
from .core.paths import Paths
from .corpus import Corpus, ReadOptions
from .corpus.corpus import stored_bytes
from .corpus.fields import is_signal_name, list_names
from .corpus.files.data_file import DataFile
from .corpus.files.reader import OpenFiles, open_files
from .corpus.reading import PassLog
from .spans.counts import add_counts, load_counts
from .spans.signal import Batch, StatsColumns, stats_batch, warning_about_signal

# Of each kind of file, so many are opened, and so much is read of them in all.
_FILES_A_KIND, _BYTES_A_KIND = 200, 16_000_000
_KINDS_SHOWN, _DOCUMENTS_SHOWN, _CHARACTERS_SHOWN = 12, 3, 70


@ending_threads()
def inspect_files(paths: Paths, **options: Unpack[ReadOptions]) -> str:
    """Describe what training would read and leave out. Only a part of a large corpus is read, so this takes seconds.

    Args:
        paths, **options: As in `read_files`.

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
    found = open_files(paths, may_be_counts=True, **options)
    if found.counts:
        return f"Files of counts: {len(found.counts):,}\n{add_counts(map(load_counts, found.counts)).summary()}"

    log, notes, blocks = PassLog(found.reading), set[str](), []
    if found.from_hub:
        blocks.append([f"  {start}" for start in _look_at(found.from_hub, _BYTES_A_KIND, notes)])
    for kind, files in _by_kind(found.files).items():
        size = sum(file.file.size or 0 for file in files)
        heading = f"{kind}: {plural(len(files), 'file')}" + (f", {size:,} bytes" if size else "")
        blocks.append([heading, *_look_at_files(found.of(files), log, notes)])

    lines = [*found.corpus(log=log).origin().describe(), *sorted(notes)]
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
        detail = list_names(text.account["fields"]) if text else file.file.suffix
        kinds.setdefault(f"{file.format}, {detail}" if detail else file.format, []).append(file)
    return dict(sorted(kinds.items(), key=lambda kind: -sum(file.file.size or 0 for file in kind[1])))


def _look_at_files(found: OpenFiles, log: PassLog, notes: set[str]) -> list[str]:
    """Lines that show some documents. `log` gets the check's findings, scaled up to all of the files."""
    files = found.files
    chosen = files[:: -(-len(files) // (10 if files[0].file.archive else _FILES_A_KIND))]
    part, starts = found.reading.fresh(), []
    for file in chosen:
        own = PassLog(found.reading, warns=False)
        own_starts = _look_at(found.of([file]).corpus(log=own), _BYTES_A_KIND // len(chosen), notes)
        starts.append([f"  {file.file.base_name}: {start}" for start in own_starts])
        part.add(own.latest)
    size_read = part.sizes["read", ""]
    if len(chosen) < len(files) or size_read > _BYTES_A_KIND // 2:
        notes.add("Only a part of the text was read, so shares are estimates, and damage may lie further on.")
        scale = max(1, sum(file.file.size or 0 for file in files) / max(size_read, 1))
        for key, size in part.sizes.items():
            part.sizes[key] = round(size * scale)
    log.latest.add(part)
    # The documents that are shown come from different files, if there are enough.
    spread = starts[:: max(1, len(starts) // _DOCUMENTS_SHOWN)]
    return [own[index] for index in range(_DOCUMENTS_SHOWN) for own in spread if index < len(own)][:_DOCUMENTS_SHOWN]


def _look_at(source: Corpus, size: int, notes: set[str]) -> list[str]:
    """Read about so many bytes. Returns the start of the first documents, and notes what the signals are like."""
    known = [name for name in source.signals if is_signal_name(name) and name in source.columns]
    for name, fit in source.signals.items():
        usage = (
            "stored signal"
            if name in known
            else f"looks like a signal, and is used only with signal= (--signal {name})"
        )
        notes.add(f"Column {name!r}: {usage}{fit and f' ({fit})'}.")
    if not known and "text" not in source.columns:
        raise ByteSpanError(f"There is neither text nor a signal. The columns are: {list_names(source.columns)}.")
    names = StatsColumns.find(source.columns, known[0], None) if known else StatsColumns("text", None)
    starts: list[str] = []
    for rows in source.read(names.columns):
        if len(starts) < _DOCUMENTS_SHOWN:
            starts += _starts(stats_batch(rows, names), names.signal, notes)
        size -= stored_bytes(rows.table)
        if size <= 0:
            break
    return starts[:_DOCUMENTS_SHOWN]


def _starts(batch: Batch, signal: str | None, notes: set[str]) -> Iterator[str]:
    warning = signal and warning_about_signal(batch, signal)
    if warning:
        notes.add(f"Warning: {warning}")
    for start, end in zip(batch.starts[:_DOCUMENTS_SHOWN], batch.ends, strict=False):
        text = batch.data[start : min(end, start + 4 * _CHARACTERS_SHOWN + 4)].tobytes().decode(errors="ignore")
        yield text if len(text) <= _CHARACTERS_SHOWN else f"{text[:_CHARACTERS_SHOWN]}..."
