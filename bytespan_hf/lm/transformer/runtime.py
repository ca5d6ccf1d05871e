"""Where and how torch runs. Global switches are set for a while and then put back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...core.errors import ByteSpanError, check_choice
from ...core.parallel import thread_count

DTYPES = ("float32", "bfloat16", "float16")


def choose_device(device: str | None) -> str:
    import torch

    if device is None:
        return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        if is_out_of_memory(error):
            raise ByteSpanError(
                f"device={device!r} has no free memory. Stop the programs that are using it, or give another device."
            ) from error
        raise ByteSpanError(
            f'device={device!r} is not available. Give "cpu", or omit it to choose the best.'
        ) from error
    return device


def choose_dtype(dtype: Any) -> str:
    """The name of a precision that is given by name or as a `torch.dtype`."""
    name = "float32" if dtype is None else str(dtype).removeprefix("torch.")
    check_choice("dtype", name, DTYPES)
    return name


def is_out_of_memory(error: Exception) -> bool:
    """Only CUDA has a class for this. These are the words of its allocator, the CPU's and MPS's."""
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "Invalid buffer size")
    return isinstance(error, MemoryError) or any(phrase in str(error) for phrase in phrases)


@contextmanager
def explaining_lack_of_memory(micro_batch_size: int) -> Iterator[None]:
    """For a block that trains a model."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        fix = "Choose a smaller model or context, or a device with more memory."
        if micro_batch_size > 1:
            fix = "Lower it (--micro-batch-size): the model learns the same, from fewer windows at a time."
        raise ByteSpanError(f"Memory ran out while training with micro_batch_size={micro_batch_size}. {fix}") from error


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


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide the bars and reports that come with every load and save. Bars of downloads stay."""
    from transformers.utils import logging

    bars, verbosity = logging._tqdm_active, logging.get_verbosity()
    # The public switch would also turn the Hub's bars off, and on again whatever the user had chosen.
    logging._tqdm_active = False
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging._tqdm_active = bars
        logging.set_verbosity(verbosity)
