"""Ways to lower the memory that a job is charged for. Each saves well over a tenth of it on a large corpus."""

import ctypes
import mmap
import os
import platform
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

_RELEASE_EVERY_BYTES = 128 << 20
_TRIM_EVERY_BYTES = 32 << 20
# A read maps its neighbours too, so each row of a shuffled Dataset can bring in this much more.
_BYTES_AROUND_ROW = 16 << 10


def use_one_heap() -> None:
    """glibc gives each thread a heap that keeps what it frees. Only a command may change that, as it is global.

    Our arrays are allocated under the GIL in any case, so sharing one heap costs no time.
    """
    if platform.libc_ver()[0] == "glibc":
        m_arena_max = -8
        ctypes.CDLL(None).mallopt(m_arena_max, 1)


def heap_trimmer() -> Callable[[int], None]:
    """Return a function to call with the bytes just handled. Now and then it gives the heap's gaps back to the system.

    glibc keeps them, and buffers of many different sizes leave ever more.
    """
    if platform.libc_ver()[0] != "glibc":
        return lambda size: None
    trim = ctypes.CDLL(None).malloc_trim
    return _every(_TRIM_EVERY_BYTES, lambda: trim(0))


def page_releaser(files: Sequence[str]) -> Callable[[int, int], None]:
    """Return a function to call with the bytes and rows just read. Now and then it unmaps the files' pages.

    They stay in the system's cache and come back on the next access, so no reader can tell. Job schedulers
    can: they count mapped pages against a job's memory.
    """
    paths = {os.path.realpath(file) for file in files}
    if sys.platform != "linux" or not paths or _total_size(paths) < 2 * _RELEASE_EVERY_BYTES:
        return lambda size, rows: None
    count = _every(_RELEASE_EVERY_BYTES, lambda: _unmap_pages(paths))
    return lambda size, rows: count(max(size, rows * _BYTES_AROUND_ROW))


def _every(interval: int, action: Callable[[], object]) -> Callable[[int], None]:
    """Return a function that adds up the sizes that it is given, and acts each time that they reach `interval`."""
    total = 0

    def count(size: int) -> None:
        nonlocal total
        total += size
        if total >= interval:
            total = 0
            action()

    return count


def _total_size(paths: set[str]) -> int:
    return sum(os.path.getsize(path) for path in paths if os.path.exists(path))


def _unmap_pages(paths: set[str]) -> None:
    try:
        mappings = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
    except OSError:
        return
    madvise = ctypes.CDLL(None).madvise
    for line in mappings:
        addresses, permissions, *_, path = line.split(maxsplit=5)
        # Only read-only mappings of files: the same call would zero anything else.
        if path in paths and permissions.startswith("r--"):
            start, end = (int(address, 16) for address in addresses.split("-"))
            madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
