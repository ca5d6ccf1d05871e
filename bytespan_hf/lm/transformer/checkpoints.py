"""A run's checkpoints: ordinary model folders, the newest of which also holds what resuming needs."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, load_model, save_file

from ...core.errors import ByteSpanError
from ...core.output import atomic_folder
from ..location import find_checkpoints
from .byte_tokenizer import byte_tokenizer, save_tokenizer
from .record import FORMAT_VERSION
from .runtime import quiet_transformers
from .settings import ADJUSTABLE

_OPTIMIZER = "optimizer.safetensors"


def save_checkpoint(output: Path, model: Any, optimizer: Any) -> None:
    state = optimizer.state_dict()["state"]
    tensors = {f"{index}.{name}": value for index, values in state.items() for name, value in values.items()}
    with atomic_folder(output / f"checkpoint-{model.config.bytespan['steps']}") as folder, quiet_transformers():
        model.save_pretrained(folder)
        save_tokenizer(byte_tokenizer(model.config.max_position_embeddings), folder)
        save_file(tensors, folder / _OPTIMIZER)
    # The optimizer's state is twice the size of the weights. The one before is kept in case the newest is damaged.
    for earlier in list(find_checkpoints(output).values())[:-2]:
        (earlier / _OPTIMIZER).unlink(missing_ok=True)


def stored_norm_epsilon(output: Path | None) -> float | None:
    """That of the newest checkpoint. One that cannot be read is left for `restore_checkpoint` to report."""
    try:
        newest = list(find_checkpoints(output).values())[-1] if output else None
        return float(json.loads((newest / "config.json").read_bytes())["rms_norm_eps"]) if newest else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def restore_checkpoint(folder: Path, model: Any, optimizer: Any) -> None:
    """Put the model, its record and the optimizer back as they were."""
    record = model.config.bytespan
    try:
        saved = json.loads((folder / "config.json").read_text("utf-8"))["bytespan"]
        _check_same_run(folder.parent, saved, record)
        record.update(steps=int(saved["steps"]), history=list(saved["history"]))
        load_model(model, folder / "model.safetensors")
        tensors = load_file(folder / _OPTIMIZER)
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        state = {}
        for index, parameter in enumerate(parameters):
            state[index] = {name: tensors[f"{index}.{name}"] for name in ("step", "exp_avg", "exp_avg_sq")}
            if not state[index]["exp_avg"].shape == state[index]["exp_avg_sq"].shape == parameter.shape:
                raise ValueError(f"{_OPTIMIZER} belongs to another model")
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    except ByteSpanError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, SafetensorError) as error:
        raise ByteSpanError(
            f"Cannot resume from {folder}: it is damaged or not ours ({type(error).__name__}: {error}). "
            "Remove it to resume from the checkpoint before, or choose another output folder."
        ) from error


def _check_same_run(output: Path, saved: dict[str, Any], record: dict[str, Any]) -> None:
    if saved["format_version"] != FORMAT_VERSION:
        raise ByteSpanError(f"{output} was written by a later release of bytespan_hf. Upgrade to resume it.")
    changes = [
        f"{name}={saved['settings'][name]}"
        for name, value in record["settings"].items()
        if name not in ADJUSTABLE and saved["settings"][name] != value
    ]
    if saved["text_digest"] != record["text_digest"]:
        changes.append("other text")
    if changes:
        raise ByteSpanError(
            f"{output} holds a run with {', '.join(changes)}. "
            "Repeat its text and settings to resume it, or choose another output folder."
        )
