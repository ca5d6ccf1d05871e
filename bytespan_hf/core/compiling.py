"""The first run, which has to compile its kernels: saying so, and sharing the work among cores."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from numba.core import event

from .kernel_cache import can_save_kernels
from .progress import announce_compiling


class _OnCompile(event.Listener):
    """numba tells its listeners of a compilation, but not of a kernel that it loads from its cache."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def on_start(self, _: event.Event) -> None:
        self._action()

    def on_end(self, _: event.Event) -> None:
        pass


def say_when_compiling() -> None:
    event.register("numba:compile", _OnCompile(announce_compiling))


@contextmanager
def compiling_ahead(warm_up: Callable[[], None] | None) -> Iterator[None]:
    """If this block has to compile, another process meanwhile runs `warm_up`, which caches the next stage's kernels.

    numba compiles under one lock, so threads would not help. Should that process fail, we only compile more here.
    """
    started: list[subprocess.Popen[bytes] | None] = []

    def start() -> None:
        if warm_up is not None and not started and sys.executable and not getattr(sys, "frozen", False):
            started.append(None)
            if not can_save_kernels():
                return
            # It is short-lived, so it neither collects garbage nor tidies up.
            code = "import gc, os, sys; gc.disable(); sys.path[:] = sys.argv[1:]; "
            code += f"import {warm_up.__module__} as m; m.{warm_up.__name__}(); os._exit(0)"
            command, quiet = [sys.executable, "-c", code, *map(os.fspath, sys.path)], subprocess.DEVNULL
            with suppress(OSError):
                started[0] = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    try:
        with event.install_listener("numba:compile", _OnCompile(start)):
            yield
        for process in filter(None, started):
            process.wait()
    finally:
        for process in filter(None, started):
            process.kill()
            process.wait()
