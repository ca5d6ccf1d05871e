"""How our kernels are compiled, and the few machine instructions that numba does not offer."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from .kernel_cache import cache_on_disk

# numba checks a kernel's argument types itself, by rules that are not Python's: to it, `int` is `np.int64`.
Function = Callable[..., Any]


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of these options that this release of numba has. It does not promise them, and they only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Kernels are handed their buffers and allocate nothing. That lets us turn off numba's reference counting,
# which would otherwise put atomic instructions in the inner loops, and it shortens compilation.
_OPTIONS = {"nogil": True, "error_model": "numpy", **_if_known(_nrt=False, no_cfunc_wrapper=True)}

# A kernel that called `ord` would first have to compile numba's strings.
SPACE_BYTE, A_BYTE, Z_BYTE = b" az"
# For each length up to 16, two words in which so many bytes are all ones.
_BYTE_MASKS = np.frombuffer(b"".join((b"\xff" * length).ljust(16, b"\0") for length in range(17)), "<u8")


def kernel(function: Function) -> Function:
    """Compile a function on first use, without the GIL, and cache the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    cache_on_disk(compiled, function, _OPTIONS)
    return compiled


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. With `njit`, each constant argument would compile it again."""
    return register_jitable(**_if_known(forceinline=True), **_OPTIONS)(function)


def read_only(array: np.ndarray) -> np.ndarray:
    """A read-only view. Arrow's buffers are read-only, and each kernel should compile for one type only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


@intrinsic
def _unaligned_load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(array, index), generate


@intrinsic
def _unaligned_store(typing_context: Any, array: Any, index: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(array, index, types.uint64), generate


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte_pointer = ir.IntType(8).as_pointer()
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
        address = builder.bitcast(_address(context, builder, signature, arguments), byte_pointer)
        builder.call(function, [address, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(array, index), generate


@intrinsic
def _count_trailing_zeros(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@intrinsic
def _swap_bytes(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bswap(arguments[0])

    return types.uint64(types.uint64), generate


# Ask for the cache line of an array's element, by flat index. A hint only: it cannot fault.
prefetch: Callable[[np.ndarray, Any], None] = _prefetch
trailing_zeros: Callable[[Any], int] = _count_trailing_zeros
swap_bytes: Callable[[Any], np.uint64] = _swap_bytes


@inline
def load_word(data: np.ndarray, start: int, length: int) -> np.uint64:
    """The first `length` bytes from `start`, eight at most, as a little-endian integer."""
    length = max(0, min(length, 8))
    if 0 <= start <= len(data) - 8:
        half = np.uint64(4 * length)  # Two shifts, since one of 64 bits is undefined.
        return _unaligned_load(data, start) & ((np.uint64(1) << half << half) - np.uint64(1))
    word = np.uint64(0)
    for index in range(length):
        word |= np.uint64(data[start + index]) << np.uint64(8 * index)
    return word


@inline
def load_two_words(data: np.ndarray, start: int, length: int) -> tuple[np.uint64, np.uint64]:
    """The first `length` bytes from `start`, 16 at most. It has no branch on the length, which is hard to predict."""
    if start + 16 > len(data):
        return load_word(data, start, length), load_word(data, start + 8, length - 8)
    masks = np.uint64(2 * min(length, 16))
    first, second = _unaligned_load(data, start), _unaligned_load(data, start + 8)
    return first & _BYTE_MASKS[masks], second & _BYTE_MASKS[masks + np.uint64(1)]


@inline
def copy_bytes(source: np.ndarray, start: int, target: np.ndarray, place: int, length: int) -> None:
    """Copy eight bytes at a time where there is room. Up to seven bytes after the copy may be overwritten."""
    if start + length + 8 <= len(source) and place + length + 8 <= len(target):
        for step in range(0, length, 8):
            _unaligned_store(target, place + step, _unaligned_load(source, start + step))
    else:
        for step in range(length):
            target[place + step] = source[start + step]


@inline
def store_word(data: np.ndarray, start: int | np.uint64, word: np.uint64) -> None:
    """Write eight bytes, the lowest first. The caller must leave room for them."""
    _unaligned_store(data, start, word)


@inline
def mix(state: np.uint64, word: np.uint64) -> np.uint64:
    """Fold a word into a hash. Sampling and folds depend on it, so changing it changes results."""
    state = (state ^ word) * np.uint64(0x9E3779B97F4A7C15)
    return state ^ (state >> np.uint64(32))


@inline
def hash_range(state: np.uint64, data: np.ndarray, start: int, end: int) -> np.uint64:
    for position in range(start, end, 8):
        state = mix(state, load_word(data, position, end - position))
    return mix(state, np.uint64(end - start))


@kernel
def _hash_ranges(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, hashes: np.ndarray) -> None:
    for index in range(len(starts)):
        hashes[index] = mix(hash_range(np.uint64(1), data, starts[index], ends[index]), np.uint64(0))


def hash_ranges(data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each `data[start:end]` that is the same in every process."""
    hashes = np.empty(len(starts), np.uint64)
    _hash_ranges(read_only(data), read_only(starts), read_only(ends), hashes)
    return hashes


@kernel
def _gather(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, joined: np.ndarray) -> None:
    filled = 0
    for index in range(len(starts)):
        copy_bytes(data, starts[index], joined, filled, ends[index] - starts[index])
        filled += ends[index] - starts[index]


def gather_ranges(data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Every `data[start:end]` of some bytes, end to end."""
    joined = np.empty(int((ends - starts).sum()), np.uint8)
    _gather(read_only(data), read_only(starts), read_only(ends), joined)
    return joined


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where ranges of these lengths start when laid end to end, and where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def cut_ranges(starts: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut ranges into pieces of at most `size`. Returns each piece's range, start and end."""
    counts = -((starts - ends) // size)
    source = np.repeat(np.arange(len(counts)), counts)
    firsts = starts[source] + size * (np.arange(len(source)) - offsets_of(counts)[source])
    return source, firsts, np.minimum(firsts + size, ends[source])
