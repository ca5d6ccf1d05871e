"""Our own binary files: safetensors, with a versioned header and a checksum."""

import json
import os
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from .errors import ByteSpanError, check_format_version
from .libraries import explained
from .paths import PathLike

_KEY = "bytespan"
_IF_DAMAGED = "Copy, download or make it again."


def damaged(path: PathLike, cause: object) -> ByteSpanError:
    return ByteSpanError(f"{os.fspath(path)} is damaged: {cause}. {_IF_DAMAGED}")


def checksum(arrays: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> int:
    crc = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        crc = zlib.crc32(np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8).data, crc)
    return crc


def save_arrays(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    header = {"format": kind, "format_version": version, **header}
    metadata = {_KEY: json.dumps({**header, "crc32": checksum(arrays, header)}, sort_keys=True)}
    try:
        save_file({name: np.ascontiguousarray(array) for name, array in arrays.items()}, os.fspath(path), metadata)
    except SafetensorError as error:
        raise OSError(str(error)) from error


def looks_like_ours(path: PathLike) -> bool:
    """Whether a regular file starts as these files do, even if it is cut off later."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(64)[8:].startswith(b'{"__metadata__":{"%s"' % _KEY.encode())


def load_arrays(
    path: PathLike, kind: str, version: int, types: Mapping[str, type], optional: Mapping[str, type] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A file's header and arrays. Earlier versions lack the `optional` ones.

    The caller must still check every index in them before a kernel follows it.
    """
    path = os.path.expanduser(path)
    if not os.path.isfile(path):
        raise ByteSpanError(f"There is no file {path}. Check the path.")
    unreadable = explained(f"{path} is damaged: its header cannot be read, or it is cut off", _IF_DAMAGED)
    with unreadable, safe_open(path, "np") as file:
        header = json.loads((file.metadata() or {}).get(_KEY, "{}"))
        if not isinstance(header, dict) or header.get("format") != kind:
            raise ByteSpanError(f"{path} is not a {kind} file. Check the path.")
        check_format_version(path, header["format_version"], version)
        stored = file.keys()
        types = {**types, **{name: own for name, own in (optional or {}).items() if name in stored}}
        arrays = {name: file.get_tensor(name) for name in types}
    for name, array in arrays.items():
        if array.dtype != types[name] or array.ndim != 1:
            raise damaged(path, f"its array {name!r} has the wrong type or shape")
    if header.pop("crc32", None) != checksum(arrays, header):
        raise damaged(path, "its contents do not match its checksum")
    return header, arrays
