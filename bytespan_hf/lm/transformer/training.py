"""Training a byte-level Transformer: its examples, its loop and its checkpoints.

Devices, mixed precision and several processes come from accelerate.
"""

import hashlib
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, is_initialized
from accelerate.utils import gather_object
from safetensors.torch import load_file, load_model, save_file
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedModel

from ...core.errors import ByteSpanError, check_format_version
from ...core.libraries import explained, quiet_transformers
from ...core.output import atomic_folder
from ...core.paths import PathLike
from ...core.progress import Progress
from ...corpus import Corpus, text_buffers
from ...tokenizer.tokens import BYTES_IN_ID_ORDER, END_OF_TEXT_ID, FIRST_BYTE_ID, PADDING_ID
from ..location import find_checkpoints
from .byte_tokenizer import byte_tokenizer, save_tokenizer
from .runtime import explaining_lack_of_memory
from .settings import ADJUSTABLE, FORMAT_VERSION, RunSettings

# UTF-8 never holds this byte, so it can stand for the end of a text and the corpus takes one byte a token.
_SEPARATOR = 0xFF
_IDS = np.argsort(np.frombuffer(BYTES_IN_ID_ORDER, np.uint8)).astype(np.int64) + FIRST_BYTE_ID
_IDS[_SEPARATOR] = END_OF_TEXT_ID
_MOST_HELD_OUT = 0.05
_OPTIMIZER = "optimizer.safetensors"
_CHOICES = "--(mixed.precision|config.file|cpu)"


class Examples:
    """Windows of `context + 1` ids. Each id is a target in one window only, and some windows are held out."""

    def __init__(self, source: Corpus, file: IO[bytes], settings: RunSettings, progress: Progress) -> None:
        self._file, self._settings = file, settings
        self.documents = self.bytes = self.skipped = 0
        self.digest = self._write(source, progress)

        count = (self.bytes + self.documents) // settings.context
        if count < 2:
            raise ByteSpanError(
                f"The corpus has {self.bytes:,} bytes of text, and a context of {settings.context:,} needs at least "
                f"{2 * settings.context:,}. Give more text, or a smaller context."
            )
        held = max(1, min(settings.eval_bytes // settings.context, int(count * _MOST_HELD_OUT)))
        self.held_out = (2 * np.arange(held) + 1) * count // (2 * held)
        self._training = np.delete(np.arange(count), self.held_out)
        self._epoch, self._order = -1, self._training

    def _write(self, source: Corpus, progress: Progress) -> str:
        digest = hashlib.sha256()
        self._file.write(bytes([_SEPARATOR]))
        with progress.stage("Reading", source.size) as advance:
            for rows in source.read(["text"]):
                data, offsets = text_buffers(rows)
                ends = offsets[1:][np.diff(offsets) > 0]
                stream = np.insert(data, ends, _SEPARATOR).tobytes()
                self._file.write(stream)
                digest.update(stream)
                self.documents += len(ends)
                self.skipped += len(rows.table) - len(ends)
                self.bytes += len(data)
                advance(rows.input_bytes)
        return digest.hexdigest()

    def batch(self, step: int) -> np.ndarray:
        """The numbers of the windows that this step trains on. Every epoch is shuffled anew."""
        size, windows = self._settings.batch_size, []
        for position in range(step * size, (step + 1) * size):
            epoch, index = divmod(position, len(self._training))
            if epoch != self._epoch:
                shuffler = np.random.default_rng([self._settings.seed, epoch])
                self._epoch, self._order = epoch, shuffler.permutation(self._training)
            windows.append(self._order[index])
        return np.array(windows)

    def ids(self, windows: np.ndarray) -> np.ndarray:
        context, rows = self._settings.context, []
        for window in windows:
            self._file.seek(int(window) * context)
            rows.append(np.frombuffer(self._file.read(context + 1), np.uint8))
        return _IDS[np.stack(rows)]


def new_model(settings: RunSettings, norm_epsilon: float = 1e-6) -> LlamaForCausalLM:
    config = LlamaConfig(
        vocab_size=FIRST_BYTE_ID + 256,
        num_hidden_layers=settings.num_layers,
        num_attention_heads=settings.num_heads,
        hidden_size=settings.hidden_size,
        intermediate_size=settings.intermediate_size,
        max_position_embeddings=settings.context,
        tie_word_embeddings=settings.tie_embeddings,
        rms_norm_eps=norm_epsilon,
        pad_token_id=PADDING_ID,
        bos_token_id=END_OF_TEXT_ID,
        eos_token_id=END_OF_TEXT_ID,
    )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        return LlamaForCausalLM(config)


def new_optimizer(model: PreTrainedModel, settings: RunSettings) -> torch.optim.Optimizer:
    parameters = list(model.parameters())
    return torch.optim.AdamW(
        [
            {"params": [parameter for parameter in parameters if parameter.ndim > 1]},
            {"params": [parameter for parameter in parameters if parameter.ndim == 1], "weight_decay": 0.0},
        ],
        betas=(settings.beta1, settings.beta2),
        eps=settings.epsilon,
        weight_decay=settings.weight_decay,
        fused=model.device.type in ("cpu", "cuda"),
    )


def check_gradient(norm: torch.Tensor, step: int) -> None:
    if not torch.isfinite(norm):
        raise ByteSpanError(f"Training diverged at step {step + 1:,}. Start again with a lower learning_rate.")


def update_weights(optimizer: torch.optim.Optimizer, learning_rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = learning_rate
    optimizer.step()
    optimizer.zero_grad()


@contextmanager
def own_accelerator() -> Iterator[Accelerator]:
    """bf16 on a GPU that has it, unless a launcher or the user's own Accelerator has chosen already."""
    for kind in ("FSDP", "DEEPSPEED", "MEGATRON_LM", "PARALLELISM_CONFIG"):
        if os.environ.get(f"ACCELERATE_USE_{kind}", "").lower() in ("1", "true"):
            raise _shards_the_model(kind)
    was_initialized = is_initialized()
    chosen = was_initialized or _precision_was_chosen()
    native = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    # Unless it is told that they are on CPUs, accelerate leaves the processes of `torchrun` to train each alone.
    launched = int(os.environ.get("WORLD_SIZE", "1"))
    cpus = launched > 1 and (torch.accelerator.device_count() == 0 or torch.backends.mps.is_available())
    try:
        accelerator = Accelerator(cpu=cpus, mixed_precision="bf16" if native and not chosen else None)
        if accelerator.distributed_type.name in ("FSDP", "DEEPSPEED", "MEGATRON_LM"):
            raise _shards_the_model(accelerator.distributed_type.name)
        if accelerator.num_processes < launched:
            raise ByteSpanError(
                f"The {launched} processes did not join up. Start them with torchrun or accelerate launch."
            )
        yield accelerator
    finally:
        # Its state is global, and would refuse the user's own Accelerator any other precision.
        if not was_initialized:
            AcceleratorState._reset_state(reset_partial_state=launched == 1)


def _precision_was_chosen() -> bool:
    exported = os.environ.get("ACCELERATE_MIXED_PRECISION")
    if exported != "no":
        return exported is not None
    # `accelerate launch` also exports "no" when it is told nothing, so its command is read. accelerate brings psutil.
    import psutil
    from accelerate.commands.config import default_config_file

    parent = " ".join(psutil.Process(os.getppid()).cmdline())
    is_plain = re.search(r"accelerate\S* ?launch", parent) and not re.search(_CHOICES, parent)
    return not is_plain or os.path.isfile(default_config_file)


def _shards_the_model(kind: str) -> ByteSpanError:
    return ByteSpanError(
        f"accelerate is set up for {kind}, but each process must hold the whole model to save and evaluate it. "
        "Launch with plain data parallelism, as torchrun does."
    )


class Run:
    """Nothing here is random but by `seed` and the step number, so a checkpoint needs no generator state."""

    def __init__(
        self, accelerator: Accelerator, preset: str, settings: RunSettings, output: PathLike | None, show_progress: bool
    ) -> None:
        if settings.batch_size < accelerator.num_processes:
            raise ByteSpanError(f"batch_size={settings.batch_size} leaves a process idle. Raise it, or use fewer.")
        self.accelerator, self.settings = accelerator, settings
        self.output = None if output is None else Path(output).expanduser()
        self.progress = Progress.shown(show_progress and accelerator.is_main_process)
        # What is known of the run. It is saved as the model's `config.bytespan`.
        self.info: dict[str, Any] = {"format_version": FORMAT_VERSION, "preset": preset, "settings": asdict(settings)}

    def train(self, source: Corpus) -> LlamaForCausalLM:
        """Train, or resume from the newest checkpoint."""
        with tempfile.TemporaryFile() as file, explaining_lack_of_memory(self.settings.micro_batch_size):
            self.examples = examples = Examples(source, file, self.settings, self.progress)
            if len(set(gather_object([examples.digest]))) > 1:
                raise ByteSpanError("The processes read different text. Give each the whole corpus, from files.")
            origin = source.origin().as_json()
            data = {key: origin[key] for key in origin if key in ("dataset", "config", "split", "files", "reading")}
            data |= {"documents": examples.documents, "bytes": examples.bytes, "empty_rows": examples.skipped}
            self.info.update(data=data, text_digest=examples.digest, steps=0, history=[])
            checkpoints = list(find_checkpoints(self.output).values()) if self.output else []
            if checkpoints:
                self._resume(checkpoints[-1])
            else:
                # The authors' model has 1e-5.
                self._start(norm_epsilon=1e-5 if self.info["preset"] == "paper" else 1e-6)
            self._take_steps()
        return self.accelerator.unwrap_model(self.model, keep_fp32_wrapper=False)

    def _start(self, norm_epsilon: float) -> None:
        self.model = new_model(self.settings, norm_epsilon).to(self.accelerator.device)
        self.model.config.bytespan = self.info
        self.optimizer = new_optimizer(self.model, self.settings)

    def _take_steps(self) -> None:
        settings, info = self.settings, self.info
        wrapped, self.optimizer = self.accelerator.prepare(self.model, self.optimizer)
        with self.progress.stage("Training", settings.max_steps - info["steps"], "steps") as advance:
            for step in range(info["steps"] + 1, settings.max_steps + 1):
                self._step(wrapped, step - 1)
                info["steps"] = step
                last = step == settings.max_steps
                advance(1)
                if last or step % settings.eval_steps == 0:
                    bits = self._held_out_bits_per_byte()
                    info["history"].append({"step": step, "bits_per_byte": round(bits, 4)})
                    self.progress.say(f"Step {step:,}: {bits:.3f} bits per held-out byte")
                if self.output and (last or step % settings.checkpoint_steps == 0):
                    if self.accelerator.is_main_process:
                        self._save_checkpoint(self.output)
                    self.accelerator.wait_for_everyone()

    def _step(self, wrapped: torch.nn.Module, step: int) -> None:
        accelerator, settings = self.accelerator, self.settings
        # Gradients are averaged over the processes, and `backward` divides by any accumulation set in a launcher.
        scale = accelerator.num_processes * accelerator.gradient_accumulation_steps
        for ids, last in self._own_share(self.examples.batch(step)):
            with nullcontext() if last else accelerator.no_sync(wrapped):
                accelerator.backward(_losses(wrapped, ids).sum() * scale / (settings.batch_size * settings.context))
        norm = accelerator.clip_grad_norm_(wrapped.parameters(), settings.max_grad_norm)
        # In fp16 an overflow is routine, and the scaler skips that step.
        if accelerator.scaler is None:
            check_gradient(norm, step)
        update_weights(self.optimizer, settings.learning_rate_at(step))

    @torch.no_grad()
    def _held_out_bits_per_byte(self) -> float:
        totals = torch.zeros(2, device=self.accelerator.device)
        for ids, _ in self._own_share(self.examples.held_out):
            is_byte = ids[:, 1:] != END_OF_TEXT_ID
            totals += torch.stack([_losses(self.model, ids)[is_byte].sum(), is_byte.sum()])
        nats, count = self.accelerator.reduce(totals, "sum").tolist()
        return nats / max(count, 1) / math.log(2)

    def _own_share(self, windows: np.ndarray) -> Iterator[tuple[torch.Tensor, bool]]:
        """This process's windows in micro-batches that fit its memory, each with whether it is the last."""
        own = windows[self.accelerator.process_index :: self.accelerator.num_processes]
        size = self.settings.micro_batch_size
        for start in range(0, len(own), size):
            ids = torch.from_numpy(self.examples.ids(own[start : start + size]))
            yield ids.to(self.accelerator.device), start + size >= len(own)

    def _save_checkpoint(self, output: Path) -> None:
        state = self.optimizer.state_dict()["state"]
        tensors = {f"{index}.{name}": value for index, values in state.items() for name, value in values.items()}
        with atomic_folder(output / f"checkpoint-{self.info['steps']}") as folder, quiet_transformers():
            self.model.save_pretrained(folder)
            save_tokenizer(byte_tokenizer(self.settings.context), folder)
            save_file(tensors, folder / _OPTIMIZER)
        # The optimizer's state is twice the size of the weights. The one before is kept in case the newest is damaged.
        for earlier in list(find_checkpoints(output).values())[:-2]:
            with suppress(OSError, ValueError, LookupError, TypeError):
                self._own_config(earlier)
                (earlier / _OPTIMIZER).unlink()

    def _resume(self, checkpoint: Path) -> None:
        """Put the model, what it says of its run, and the optimizer back as they were."""
        problem = f"Cannot resume from {checkpoint}: it is damaged or not ours"
        fix = "Choose another output folder. If this run wrote it, move it away to resume from the checkpoint before."
        with explained(problem, fix), explaining_lack_of_memory(self.settings.micro_batch_size):
            config = self._own_config(checkpoint)
            self.info.update(steps=int(config["bytespan"]["steps"]), history=list(config["bytespan"]["history"]))
            self._start(float(config["rms_norm_eps"]))
            load_model(self.model, checkpoint / "model.safetensors")
            _load_optimizer(self.optimizer, checkpoint / _OPTIMIZER)
        self.progress.say(f"Resuming from {checkpoint}")

    def _own_config(self, checkpoint: Path) -> dict[str, Any]:
        """The config of a checkpoint of this run. One of another run is refused."""
        config = json.loads((checkpoint / "config.json").read_bytes())
        saved = config["bytespan"]
        check_format_version(str(self.output), saved["format_version"], FORMAT_VERSION)
        changes = [
            f"{name}={saved['settings'][name]}"
            for name, value in self.info["settings"].items()
            if name not in ADJUSTABLE and saved["settings"][name] != value
        ]
        if saved["text_digest"] != self.info["text_digest"]:
            changes.append("other text")
        if changes:
            raise ByteSpanError(
                f"{self.output} holds a run with {', '.join(changes)}. "
                "Repeat its text and settings to resume it, or choose another output folder."
            )
        return config


def _losses(model: PreTrainedModel, ids: torch.Tensor) -> torch.Tensor:
    logits = model(input_ids=ids[:, :-1], use_cache=False).logits.float()
    losses = torch.nn.functional.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten(), reduction="none")
    return losses.view(len(ids), -1)


def _load_optimizer(optimizer: torch.optim.Optimizer, file: Path) -> None:
    tensors, state = load_file(file), {}
    for index, parameter in enumerate(each for group in optimizer.param_groups for each in group["params"]):
        state[index] = {name: tensors[f"{index}.{name}"] for name in ("step", "exp_avg", "exp_avg_sq")}
        if not state[index]["exp_avg"].shape == state[index]["exp_avg_sq"].shape == parameter.shape:
            raise ValueError(f"{file.name} belongs to another model")
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
