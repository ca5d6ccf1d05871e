"""Where and how torch runs. Global switches are set for a while and then put back."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Literal

from ...core.errors import ByteSpanError
from ...core.parallel import thread_count

Precision = Literal["float32", "bfloat16", "float16"]
# Only CUDA has a class for running out of memory. These are the words of its allocator, the CPU's and MPS's.
_NO_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "Invalid buffer size")


class NoMemoryError(ByteSpanError):
    """A device has run out of memory."""


@contextmanager
def on_lack_of_memory(message: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, MemoryError) or any(phrase in str(error) for phrase in _NO_MEMORY):
            raise NoMemoryError(message) from error
        raise


def explaining_lack_of_memory(micro_batch_size: int) -> AbstractContextManager[None]:
    """For a block that trains a model."""
    fix = "Choose a smaller model or context, or a device with more memory."
    if micro_batch_size > 1:
        fix = "Lower it (--micro-batch-size): the model learns the same, from fewer windows at a time."
    return on_lack_of_memory(f"Memory ran out while training with micro_batch_size={micro_batch_size}. {fix}")


def explaining_full_device(device: str) -> AbstractContextManager[None]:
    return on_lack_of_memory(f"device={device!r} has no free memory. Stop what is using it, or give another device.")


def choose_device(device: str | None) -> str:
    import torch

    if device is None:
        if torch.cuda.is_available():
            return "cuda"
        return "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        with explaining_full_device(device):
            torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ByteSpanError(f'device={device!r} is not available. Give "cpu", or omit it for the best.') from error
    return device


@contextmanager
def torch_threads(num_threads: int | None) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    # torch's own default knows nothing of a container's quota.
    wanted = min(before, thread_count(None)) if num_threads is None else thread_count(num_threads)
    if wanted != before:
        torch.set_num_threads(wanted)
    try:
        yield
    finally:
        if wanted != before:
            torch.set_num_threads(before)
