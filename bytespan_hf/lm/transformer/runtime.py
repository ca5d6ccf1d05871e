"""Where and how torch runs. Global switches are set for a while and then put back."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, get_args

from ...core.errors import ByteSpanError, check_choice
from ...core.parallel import thread_count

Precision = Literal["float32", "bfloat16", "float16"]
DTYPES = get_args(Precision)


def choose_device(device: str | None) -> str:
    import torch

    if device is None:
        if torch.cuda.is_available():
            return "cuda"
        return "mps" if torch.backends.mps.is_available() else "cpu"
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


def choose_dtype(dtype: object) -> str:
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


def precision_was_chosen() -> bool:
    """The launcher exports "no" both when it is asked to and when it is told nothing, so its command is read."""
    exported = os.environ.get("ACCELERATE_MIXED_PRECISION")
    launch = _launch_arguments() if exported == "no" else None
    if launch is None:
        return exported is not None
    from accelerate.commands.config import default_config_file, load_config_from_file

    if launch.mixed_precision is not None or launch.cpu:
        return True
    has_config = launch.config_file is not None or os.path.isfile(default_config_file)
    return has_config and load_config_from_file(launch.config_file).mixed_precision is not None


def _launch_arguments() -> Namespace | None:
    import psutil  # accelerate requires it.
    from accelerate.commands.launch import launch_command_parser

    try:
        for parent in psutil.Process().parents():
            words = parent.cmdline()
            # Before it may stand the interpreter and its options.
            for index, word in enumerate(words[:4]):
                name = Path(word).name.removesuffix(".exe")
                rest = words[index + 1 :]
                if name in ("accelerate", "accelerate.commands.accelerate_cli") and rest[:1] == ["launch"]:
                    return launch_command_parser().parse_args(rest[1:])
                if name in ("accelerate-launch", "accelerate.commands.launch"):
                    return launch_command_parser().parse_args(rest)
    except psutil.Error:
        pass
    return None
