"""Output that is written whole or not at all, and users' text made safe for a terminal."""

import errno
import glob
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from itertools import takewhile
from pathlib import Path

from .errors import ByteSpanError
from .inputs import check_replaceable, job, note_output, real_output
from .paths import PathLike

_PARTIAL, _LOCK = ".bytespan-partial", ".bytespan-lock"
# Processes of one training run often save the same tokenizer at once. Each needs the folder only for a moment.
_SECONDS_TO_WAIT = 5
_claimed: ContextVar[frozenset[Path]] = ContextVar("claimed", default=frozenset())
_NO_ROOM = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]
# Control characters, line separators, marks that reorder text, and surrogates. Joiners stay: scripts need them.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    r"""Spell out the characters that a terminal would obey rather than show.

    >>> print(printable("naïve\x1b[2J\n"))
    naïve\x1b[2J\n
    """
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], text)


def plural(count: int, noun: str) -> str:
    """
    >>> plural(1, "file"), plural(1200, "file")
    ('1 file', '1,200 files')
    """
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def check_writable(path: PathLike, *, folder: bool) -> None:
    """Refuse an output path that cannot be written, before the long work starts. Leaves nothing behind.

    >>> check_writable("new/tokenizer", folder=True)
    """
    if not folder and _is_device(path):
        return
    check_replaceable(path)
    note_output(path)
    with _workspace(path, folder=folder) as (_, workspace):
        (workspace / "probe").write_bytes(b"\0")


@contextmanager
def claimed_folder(path: PathLike, replaces: Iterable[str] = ()) -> Iterator[None]:
    """Be the one writer of a folder for a whole job, which will replace any files there that have these names.

    >>> with claimed_folder("new/tokenizer"):
    ...     pass
    >>> os.listdir()
    []
    """
    folder = real_output(path)
    with job(), ExitStack() as stack:
        check_writable(path, folder=True)
        for name in replaces:
            check_replaceable(Path(path, name))
        for new in reversed(list(takewhile(lambda place: not place.exists(), [folder, *folder.parents]))):
            stack.callback(_try, new.rmdir)
        folder.mkdir(parents=True, exist_ok=True)
        stack.enter_context(_only_writer(folder, path, seconds=0))
        _remove_abandoned(folder, ".*")
        yield


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name, which replaces `path` if the block ends without an error.

    >>> with atomic_file("report.txt") as temporary:
    ...     _ = temporary.write_text("whole")
    >>> Path("report.txt").read_text()
    'whole'
    """
    if _is_device(path):
        yield Path(path)
        return
    with _workspace(path, folder=False) as (target, workspace):
        new = workspace / "new" / Path(path).name
        yield new
        _publish(new, target, workspace)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield an empty folder, whose contents move into `path` if the block ends without an error.

    Other files in `path` are kept, and so is the folder itself: it may be a mount point or a shell's directory.

    >>> with atomic_folder("result") as temporary:
    ...     _ = (temporary / "a.txt").write_text("whole")
    >>> os.listdir("result")
    ['a.txt']
    """
    with _workspace(path, folder=True) as (target, workspace):
        yield workspace / "new"
        with _only_writer(target, path, _SECONDS_TO_WAIT) if target.exists() else nullcontext():
            _publish(workspace / "new", target, workspace)


def _try(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()


@contextmanager
def _only_writer(folder: Path, name: PathLike, seconds: float) -> Iterator[None]:
    with ExitStack() as stack:
        if folder not in _claimed.get():
            if not _lock(folder, stack, seconds):
                raise ByteSpanError(
                    f"Another run is writing to {printable(os.fspath(name))}. Wait for it to end, or choose another "
                    "output folder."
                )
            stack.callback(_claimed.reset, _claimed.set(_claimed.get() | {folder}))
        yield


def _is_device(path: PathLike) -> bool:
    """A pipe, /dev/null or /dev/stdout is written to as it is, never replaced."""
    special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return special or os.fspath(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))


@contextmanager
def _workspace(path: PathLike, *, folder: bool) -> Iterator[tuple[Path, Path]]:
    """Yield the real target, and a hidden folder on the same file system that holds an empty folder "new"."""
    target, shown = real_output(path), printable(os.fspath(path))
    with ExitStack() as cleanup:
        try:
            if target.exists() and target.is_dir() != folder:
                found, wanted = ("file", "folder") if folder else ("folder", "file")
                raise ByteSpanError(f"Cannot write {shown}: it is a {found}. Give the path of a {wanted}.")
            places = [target, *target.parents] if folder else target.parents
            home = next(place for place in places if place.exists())
            prefix = f".{target.name[:40]}."
            _remove_abandoned(home, glob.escape(prefix) + "*")
            workspace = Path(tempfile.mkdtemp(_PARTIAL, prefix, home))
            cleanup.callback(_remove, workspace)
            _lock(workspace, cleanup)
            (workspace / "new").mkdir()
            # A name that this file system refuses shows here, and not after the work.
            (workspace / "names" / target.relative_to(home)).mkdir(parents=True)
        except OSError as error:
            raise ByteSpanError(f"Cannot write {shown}: {error.strerror}. Choose another output path.") from error
        try:
            yield target, workspace
        except Exception as error:
            # Writers in Rust and C++ report a full disk in exceptions of their own.
            cause = next((cause for cause in _NO_ROOM if cause in str(error)), None)
            if cause is None or isinstance(error, ByteSpanError):
                raise
            raise ByteSpanError(
                f"Cannot write {shown}: {cause}. Nothing there was changed. Make room, or choose another output path."
            ) from error


def _lock(folder: Path, cleanup: ExitStack, seconds: float = 0) -> bool:
    """Hold a folder until `cleanup` closes or the process dies, however it dies. False if another one holds it."""
    from filelock import FileLock, Timeout

    file = folder / _LOCK
    try:
        cleanup.enter_context(FileLock(file, timeout=seconds))
    except Timeout:
        return False
    # The last holder may have removed the file just as it was opened here.
    if not file.exists():
        return _lock(folder, cleanup, seconds)
    # On Windows it cannot go while it is held, and filelock removes it.
    cleanup.callback(_try, file.unlink)
    return True


def _remove_abandoned(home: Path, pattern: str) -> None:
    """Clear away the workspaces that killed runs left."""
    for workspace in home.glob(pattern + _PARTIAL):
        with suppress(OSError), ExitStack() as cleanup:
            # "new" is made after the lock is taken, so a run that is just starting is left alone.
            if (workspace / "new").exists() and _lock(workspace, cleanup):
                _remove(workspace)


def _remove(workspace: Path) -> None:
    # One that is half removed would pass for one that is just starting, and stay for good.
    with _signals_postponed():
        shutil.rmtree(workspace, ignore_errors=True)


def _publish(new: Path, target: Path, workspace: Path) -> None:
    """Do all that needs time or room first, so that only renames touch the target."""
    usual_mode = (workspace / "new").stat().st_mode & 0o666
    for file in new.rglob("*") if new.is_dir() else [new]:
        if file.is_file() and not file.is_symlink():
            with suppress(PermissionError), open(file, "rb+") as stream:
                os.fsync(stream.fileno())
            # Some writers make private files. Follow the file being replaced, or else the umask.
            earlier = target / file.relative_to(new)
            with suppress(OSError):
                file.chmod(earlier.stat().st_mode & 0o777 if earlier.is_file() else usual_mode)

    moves = list(_moves(new, target))
    for _, place in moves:
        check_replaceable(place)
    backups = [workspace / f"earlier-{index}" for index in range(len(moves))]
    # A single rename needs no undoing.
    for (_, place), backup in zip(moves[:-1], backups, strict=False):
        if os.path.lexists(place):
            try:
                os.link(place, backup, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(place, backup, follow_symlinks=False)

    target.parent.mkdir(parents=True, exist_ok=True)
    with _signals_postponed(), ExitStack() as undo:
        for (source, place), backup in zip(moves, backups, strict=True):
            os.replace(source, place)
            if os.path.lexists(backup):
                undo.callback(os.replace, backup, place)
            else:
                undo.callback(os.replace, place, source)
        undo.pop_all()


def _moves(new: Path, target: Path) -> Iterator[tuple[Path, Path]]:
    if new.is_dir() and target.is_dir():
        for child in sorted(new.iterdir()):
            yield from _moves(child, target / child.name)
    elif target.exists() and new.is_dir() != target.is_dir():
        raise ByteSpanError(f"{printable(str(target))} is in the way. Move it, or choose another output path.")
    else:
        yield new, target


@contextmanager
def _signals_postponed() -> Iterator[None]:
    """Let Ctrl-C, `kill` and a closed terminal take effect only after the block."""
    with ExitStack() as postponed, ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number is not None and signal.getsignal(number) is not None:
                    earlier = signal.signal(number, lambda number, _: postponed.callback(signal.raise_signal, number))
                    restore.callback(signal.signal, number, earlier)
        yield


@contextmanager
def writing_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ByteSpanError(
            f"Cannot write a temporary file in {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with more room."
        ) from error
