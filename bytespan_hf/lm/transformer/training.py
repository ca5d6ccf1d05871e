"""The training loop. Devices, mixed precision and several processes come from accelerate."""

import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.state import is_initialized
from accelerate.utils import gather_object
from tqdm.auto import tqdm
from transformers import LlamaConfig, LlamaForCausalLM

from ...core.errors import ByteSpanError
from ...core.progress import Progress
from ...corpus.source import Source
from ...tokenizer.alphabet import END_OF_TEXT_ID, FIRST_BYTE_ID, PADDING_ID
from ..location import find_checkpoints
from .checkpoints import restore_checkpoint, save_checkpoint, stored_norm_epsilon
from .examples import Examples
from .launcher import precision_was_chosen
from .record import new_run_record
from .settings import RunSettings


def new_model(settings: RunSettings, norm_epsilon: float = 1e-6) -> Any:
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


def new_optimizer(model: Any, settings: RunSettings) -> Any:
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


def check_gradient(norm: Any, step: int) -> None:
    if not torch.isfinite(norm):
        raise ByteSpanError(f"Training diverged at step {step + 1:,}. Start again with a lower learning_rate.")


def update_weights(optimizer: Any, learning_rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = learning_rate
    optimizer.step()
    optimizer.zero_grad()


def new_accelerator() -> Accelerator:
    """bf16 on a GPU that has it, unless a launcher or the user's own Accelerator has chosen already."""
    chosen = is_initialized() or precision_was_chosen()
    native = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    # Unless it is told that they are on CPUs, accelerate leaves the processes of `torchrun` to train each alone.
    launched = int(os.environ.get("WORLD_SIZE", "1"))
    cpus = launched > 1 and (torch.accelerator.device_count() == 0 or torch.backends.mps.is_available())
    accelerator = Accelerator(cpu=cpus, mixed_precision="bf16" if native and not chosen else None)
    if accelerator.num_processes < launched:
        raise ByteSpanError(f"The {launched} processes did not join up. Start them with torchrun or accelerate launch.")
    return accelerator


def train(
    accelerator: Accelerator,
    source: Source,
    preset: str,
    settings: RunSettings,
    output: Path | None,
    show_progress: bool,
) -> Any:
    """Train or resume, and return the model. What is known of the run is in its `config.bytespan`."""
    if settings.batch_size < accelerator.num_processes:
        raise ByteSpanError(f"batch_size={settings.batch_size} leaves a process idle. Raise it, or use fewer.")
    shown = show_progress and accelerator.is_main_process
    with tempfile.TemporaryFile() as file:
        examples = Examples(source, file, settings, Progress.shown(shown))
        if len(set(gather_object([examples.digest]))) > 1:
            raise ByteSpanError("The processes read different text. Give each the whole corpus, from files.")
        # The authors' model has 1e-5. A run that is resumed keeps what it started with.
        model = new_model(settings, stored_norm_epsilon(output) or (1e-5 if preset == "paper" else 1e-6))
        data = {
            key: value
            for key, value in source.provenance().items()
            if key in ("dataset", "config", "split", "files", "reading")
        }
        data |= {"documents": examples.documents, "bytes": examples.bytes, "empty_rows": examples.skipped}
        model.config.bytespan = new_run_record(preset, settings, data, examples.digest)
        _Run(accelerator, model, examples, settings, shown).finish(output)
    return accelerator.unwrap_model(model, keep_fp32_wrapper=False)


class _Run:
    """Nothing here is random but by `seed` and the step number, so a checkpoint needs no generator state."""

    def __init__(
        self, accelerator: Accelerator, model: Any, examples: Examples, settings: RunSettings, shown: bool
    ) -> None:
        self.accelerator, self.examples, self.settings, self.shown = accelerator, examples, settings, shown
        self.model = model.to(accelerator.device)
        self.optimizer = new_optimizer(self.model, settings)

    def finish(self, output: Path | None) -> None:
        settings, record = self.settings, self.model.config.bytespan
        if output and (checkpoints := list(find_checkpoints(output).values())):
            restore_checkpoint(checkpoints[-1], self.model, self.optimizer)
            self._say(f"Resuming from {checkpoints[-1]}")
        wrapped, self.optimizer = self.accelerator.prepare(self.model, self.optimizer)

        with Progress.shown(self.shown).stage("Training", settings.max_steps - record["steps"], "steps") as advance:
            for step in range(record["steps"] + 1, settings.max_steps + 1):
                self._step(wrapped, step - 1)
                record["steps"], last = step, step == settings.max_steps
                advance(1)
                if last or step % settings.eval_steps == 0:
                    bits = self._held_out_bits_per_byte()
                    record["history"].append({"step": step, "bits_per_byte": round(bits, 4)})
                    self._say(f"Step {step:,}: {bits:.3f} bits per held-out byte")
                if output and (last or step % settings.checkpoint_steps == 0):
                    if self.accelerator.is_main_process:
                        save_checkpoint(output, self.model, self.optimizer)
                    self.accelerator.wait_for_everyone()

    def _step(self, wrapped: Any, step: int) -> None:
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

    def _own_share(self, windows: np.ndarray) -> Iterator[tuple[Any, bool]]:
        """This process's windows in pieces that fit its memory, each with whether it is the last."""
        own = windows[self.accelerator.process_index :: self.accelerator.num_processes]
        size = self.settings.micro_batch_size
        for start in range(0, len(own), size):
            ids = torch.from_numpy(self.examples.ids(own[start : start + size]))
            yield ids.to(self.accelerator.device), start + size >= len(own)

    def _say(self, message: str) -> None:
        if self.shown:
            tqdm.write(message, file=sys.stderr)


def _losses(model: Any, ids: Any) -> Any:
    logits = model(input_ids=ids[:, :-1], use_cache=False).logits.float()
    losses = torch.nn.functional.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten(), reduction="none")
    return losses.view(len(ids), -1)
