"""Compiled kernels on disk, each under a digest of everything that it was compiled from.

numba's own cache looks only at the file that defines a kernel. After an upgrade that changed a helper or a constant in
another file, it would run the old code. It also lets a full disk or a damaged file end the run.

This takes names that numba does not promise. Each is used only where its absence is caught, and then costs only time.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from .progress import announce_compiling

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = 32
# About the size of a compiled kernel. An empty file can often be made on a disk that is full.
_PROBE_BYTES = 1 << 16
# What is done whenever a kernel is not found, and so is about to be compiled.
_actions_on_compiling: list[Callable[[], None]] = [announce_compiling]


def cache_folders() -> list[Path]:
    """Where kernels are looked for. They are saved in the first of these that takes them."""
    install = f"bytespan_hf-{_digest(_PACKAGE)}"
    chosen = getattr(numba.config, "CACHE_DIR", None)
    if chosen:
        return [Path(chosen, install)]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__" / "kernels", Path(user_cache, install)]


def can_save_kernels() -> bool:
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                probe.write(bytes(_PROBE_BYTES))
            return True
    return False


def cache_on_disk(compiled: Any, function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Give our cache to what numba has made of a function."""
    with suppress(Exception):
        compiled._cache = KernelCache(function, options, compiled._cache)


class KernelCache:
    """Stands in for the cache of one numba function. Whatever goes wrong here only makes numba compile."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], empty_cache: Any) -> None:
        self._function, self._options, self._empty_cache = function, options, empty_cache
        self._name = f"{function.__module__}.{function.__name__}"

    def __getattr__(self, name: str) -> Any:
        """Whatever else numba asks is answered by its own cache, which holds nothing."""
        return getattr(vars(self).get("_empty_cache"), name)

    @cached_property
    def _stem(self) -> str:
        # Not before the first call, since a kernel may use helpers that are defined below it.
        return f"{self._name}-{_digest(self._options, *_ingredients(self._function, set()))}"

    def _file_name(self, argument_types: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
        switches = (numba.config.BOUNDSCHECK, numba.config.OPT)
        digest = _digest(argument_types, _field_names(argument_types), codegen.magic_tuple(), versions, switches)
        return f"{self._stem}-{digest}.kernel"

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        for folder in cache_folders():
            with suppress(Exception):
                from numba.core.compiler import CompileResult

                argument_types, context = arguments
                content = (folder / self._file_name(argument_types, context.codegen())).read_bytes()
                checksum = content[:_CHECKSUM_BYTES]
                payload = content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    # Setting up numba's compiler takes 0.3 s, and only code that calls its runtime needs that.
                    if b"NRT_" in payload:
                        context.refresh()
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        for action in list(_actions_on_compiling):
            action()
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        for folder in cache_folders():
            with suppress(Exception):
                from numba.core.serialize import dumps

                argument_types, compiled = arguments
                # Such code holds addresses that mean nothing to another process.
                if compiled.library.has_dynamic_globals:
                    return
                payload = dumps(compiled._reduce())
                folder.mkdir(parents=True, exist_ok=True)
                # A file that is half written fails its checksum, and is written again.
                file = folder / self._file_name(argument_types, compiled.codegen)
                file.write_bytes(hashlib.sha256(payload).digest() + payload)
                self._remove_earlier_versions(folder)
                return

    def _remove_earlier_versions(self, folder: Path) -> None:
        for path in folder.glob(f"{self._name}-*.kernel"):
            if not path.name.startswith(self._stem):
                path.unlink(missing_ok=True)


def _field_names(kinds: Any) -> list[object]:
    """Those of the named tuples among these types, at any depth. numba leaves them out of a type's name."""
    tuples = [kind for kind in kinds if isinstance(kind, numba.types.BaseTuple)]
    return [(getattr(kind, "fields", None), _field_names(kind)) for kind in tuples]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _ingredients(value: Any, seen: set[FunctionType]) -> Iterator[object]:
    """A function's code, and that of every helper and the value of every constant that it reaches."""
    # Kernels and intrinsics wrap a Python function.
    value = value if isinstance(value, FunctionType) else getattr(value, "__wrapped__", value)
    if isinstance(value, FunctionType):
        yield value.__name__
        if value not in seen:
            seen.add(value)
            captured = [cell.cell_contents for cell in value.__closure__ or ()]
            for part in [*captured, value.__defaults__]:
                yield from _ingredients(part, seen)
            yield from _code_ingredients(value.__code__, value.__globals__, seen)
    elif isinstance(value, tuple):
        yield len(value)
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    else:
        yield value.__name__ if isinstance(value, ModuleType) else value
    # A kernel finds the fields of a named tuple by their places.
    if hasattr(value, "_fields"):
        yield value._fields, value._field_defaults


def _code_ingredients(code: CodeType, namespace: dict[str, Any], seen: set[FunctionType]) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_ingredients(constant, namespace, seen)
        else:
            yield constant
    for name in code.co_names:
        if name not in namespace:
            continue
        value = namespace[name]
        yield from _ingredients(value, seen)
        # As in `limits.MAX_PRETOKEN_BYTES`. Other libraries' modules are covered by their versions.
        if isinstance(value, ModuleType) and value.__name__.startswith(f"{_PACKAGE.name}."):
            yield from _ingredients(tuple(getattr(value, each, None) for each in code.co_names), seen)


@contextmanager
def compiling_ahead(warm_up: Callable[[], None] | None) -> Iterator[None]:
    """If this block has to compile, another process meanwhile runs `warm_up`, which caches the next stage's kernels.

    numba compiles under one lock, so threads would not help. Should that process fail, we only compile more here.
    """
    process: subprocess.Popen[bytes] | None = None

    def start_once() -> None:
        nonlocal process, warm_up
        if warm_up is not None:
            process = _start_warm_up(warm_up)
            warm_up = None

    _actions_on_compiling.append(start_once)
    try:
        yield
        if process is not None:
            process.wait()
    finally:
        _actions_on_compiling.remove(start_once)
        if process is not None:
            process.kill()
            process.wait()


def _start_warm_up(warm_up: Callable[[], None]) -> "subprocess.Popen[bytes] | None":
    if not sys.executable or getattr(sys, "frozen", False) or not can_save_kernels():
        return None
    # It is short-lived, so it neither collects garbage nor tidies up.
    code = "import gc, os, sys; gc.disable(); sys.path[:] = sys.argv[1:]; "
    code += f"import {warm_up.__module__} as m; m.{warm_up.__name__}(); os._exit(0)"
    command = [sys.executable, "-c", code, *map(os.fspath, sys.path)]
    try:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except OSError:
        return None
