"""TransformerLM: a causal model from transformers, seen as a model of bytes."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from typing_extensions import Unpack

from ...cards import write_model_card
from ...core.errors import ByteSpanError, check_choice, check_integer, warn
from ...core.inputs import ARTIFACT_FILES
from ...core.libraries import quiet_transformers, require_extra
from ...core.output import atomic_folder, check_writable, claimed_folder
from ...core.paths import PathLike
from ...corpus import CorpusLike, ErrorHandling, as_corpus
from ...corpus.fields import TextColumn
from ..base import ByteLM, Signals
from .byte_tokenizer import byte_ids, byte_tokenizer, save_tokenizer
from .runtime import NoMemoryError, Precision, choose_device, explaining_full_device, on_lack_of_memory, torch_threads
from .settings import PRESETS, RunOptions, check_window, override, read_run_info, summarize_run
from .windows import batches, default_batch_size, score_windows

if TYPE_CHECKING:
    import torch
    from transformers import PretrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

# What a config says about where and how it was stored has no bearing on scores.
_NOT_BEHAVIOUR = ("bytespan", "architectures", "dtype", "torch_dtype", "transformers_version", "use_cache")


class TransformerLM(ByteLM):
    """A byte-level Transformer. Train one with `fit`, open one with `load_lm`, or wrap one that you have loaded.

    Args:
        model: A causal language model from transformers. It is converted to float32 and moved, in place.
        tokenizer: Its byte-level tokenizer.
        context: The length of the scoring window. Default: the model's own, up to 2,048 for other people's models.
        stride: How far the window moves. Each byte sees at least `context - stride` bytes before it.
            Default: what the model was trained with, or a quarter of `context`.
        device: Default: the GPU if there is one.
        dtype: "float32", the default, or "bfloat16" or "float16" for speed on a GPU. The weights stay float32.
        batch_size: How many whole windows are scored at once. Default: by device. Halved if memory runs out.

    Raises:
        ByteSpanError: If the model is not byte-level and causal, or the window or the device cannot be used.

    >>> lm = TransformerLM.fit(["one café, two cafés"] * 50, preset="tiny", max_steps=2, show_progress=False)
    >>> TransformerLM(lm.model, lm.tokenizer, stride=16).score("café").shape
    (5,)
    """

    def __init__(
        self,
        model: "PreTrainedModel",
        tokenizer: "PreTrainedTokenizerBase",
        *,
        context: int | None = None,
        stride: int | None = None,
        device: str | None = None,
        dtype: "Precision | torch.dtype | None" = None,
        batch_size: int | None = None,
    ) -> None:
        self.dtype = "float32" if dtype is None else str(dtype).removeprefix("torch.")
        check_choice("dtype", self.dtype, get_args(Precision))
        self.batch_size = None if batch_size is None else check_integer("batch_size", batch_size, 1)
        # A cluster must tell "cpu" by choice from "cpu" for want of a GPU here.
        self.requested_device = device
        self._ids = byte_ids(tokenizer)
        self._record = read_run_info(getattr(model.config, "bytespan", None))
        self.context, self.stride = self._window(model.config, context, stride)
        device = choose_device(device)
        with explaining_full_device(device):
            self.model = model.float().to(device).eval()
        self.tokenizer = tokenizer
        # The Hub name and its like, when `load_lm` knows them.
        self._origin: dict[str, str] = {}
        self._check_model()

    @classmethod
    def fit(
        cls,
        texts: CorpusLike,
        *,
        preset: Literal["tiny", "small", "paper"] = "small",
        output: PathLike | None = None,
        text_column: TextColumn = None,
        errors: ErrorHandling = "strict",
        show_progress: bool = True,
        num_threads: int | None = None,
        **options: Unpack[RunOptions],
    ) -> "TransformerLM":
        """Train a `LlamaForCausalLM` on bytes.

        Args:
            texts: Strings, a dataset, or what `read_files` returns.
            preset: "tiny" or "small" for a CPU, or "paper" for the paper's 57M parameters.
            output: A folder for checkpoints and the final model. The same call resumes from its last checkpoint.
            text_column, errors: As in `read_files`.
            show_progress: False prints nothing.
            num_threads: By default, torch's own choice, within a container's quota.
            **options: Any of these settings, in place of the preset's.
                context: Bytes in a window.
                stride: How far the window moves when this model scores text.
                max_steps: Steps to train for.
                num_layers, num_heads, hidden_size, intermediate_size, tie_embeddings: The shape of the model.
                batch_size: Windows in a step, over all processes.
                micro_batch_size: Windows in memory at once. It does not change what is learned.
                learning_rate, beta1, beta2, epsilon, weight_decay: AdamW's.
                max_grad_norm: Where gradients are clipped.
                warmup_fraction, decay_fraction: The shares of the steps in which the learning rate rises and falls.
                checkpoint_steps, eval_steps: Steps between checkpoints, and between reports of held-out bits per byte.
                eval_bytes: Text to hold out, up to 5% of the corpus.
                seed: Chooses the first weights and the order of the text.

        Returns:
            The trained model.

        Raises:
            ByteSpanError: If the lm extra is missing, a setting is unknown or impossible, there is too little text,
                training diverges, or `output` holds a run with other text or settings.

        >>> lm = TransformerLM.fit(["one café, two cafés"] * 50, preset="tiny", max_steps=2, show_progress=False)
        >>> lm.describe()["steps"]
        2
        """
        require_extra("lm", "torch", "accelerate")
        check_choice("preset", preset, PRESETS)
        settings = override(PRESETS[preset], options)
        if output is not None:
            check_writable(output, folder=True)
        source = as_corpus(texts, text_column, errors)

        from .training import Run, own_accelerator

        with own_accelerator() as accelerator, torch_threads(num_threads), ExitStack() as stack:
            if output is not None and accelerator.is_main_process:
                stack.enter_context(claimed_folder(output, ARTIFACT_FILES))
            model = Run(accelerator, preset, settings, output, show_progress).train(source)
            lm = cls(model, byte_tokenizer(settings.context), device=str(model.device))
            lm.requested_device = None
            if output is not None and accelerator.is_main_process:
                lm.save_pretrained(output)
            accelerator.wait_for_everyone()
        return lm

    def _score(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str], threads: int | None) -> Signals:
        check_window(self.context, self.stride)
        with torch_threads(threads):
            return self._score_in(self.dtype, data, offsets, signals)

    def _score_in(self, dtype: str, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str]) -> Signals:
        device, heads = self.model.device, getattr(self.model.config, "num_attention_heads", None) or 1
        size = self.batch_size or default_batch_size(device.type, self.context, heads)
        try:
            with on_lack_of_memory(
                f"{device} has no memory for even one window of {self.context:,} bytes. "
                "Give a smaller context (--context) or another device (--device)."
            ):
                batched = batches(offsets, self.context, self.stride, size)
                return score_windows(self.model, self._ids, data, batched, signals, dtype)
        except NoMemoryError:
            if size == 1:
                raise
        # The largest batches come first, so starting again loses little.
        self.batch_size = size // 2
        warn(f"Memory ran out, so scoring goes on with batch_size={self.batch_size}.")
        return self._score_in(dtype, data, offsets, signals)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "transformer",
            **self._origin,
            "architecture": type(self.model).__name__,
            "parameters": self.model.num_parameters(),
            **summarize_run(self._record),
            "context": self.context,
            "stride": self.stride,
            **({} if self.dtype == "float32" else {"dtype": self.dtype}),
        }

    def fingerprint(self) -> str:
        config = self.model.config.to_dict()
        behaviour = {key: config[key] for key in config if key not in _NOT_BEHAVIOUR and not key.startswith("_")}
        facts = [behaviour, self.context, self.stride, self._ids.of_byte.tolist(), self._ids.end_of_text]
        facts += [] if self.dtype == "float32" else [self.dtype]
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
        for _, tensor in sorted(self.model.state_dict().items()):
            digest.update(tensor.cpu().contiguous().numpy())
        return digest.hexdigest()

    def save_pretrained(self, folder: PathLike) -> None:
        """Write a folder that `load_lm` opens, as do `AutoModelForCausalLM` and `AutoTokenizer`.

        >>> lm = TransformerLM.fit(["one café, two cafés"] * 50, preset="tiny", max_steps=2, show_progress=False)
        >>> lm.save_pretrained("byte-lm")
        """
        with atomic_folder(folder) as temporary, quiet_transformers():
            self.model.save_pretrained(temporary)
            save_tokenizer(self.tokenizer, temporary)
            write_model_card(temporary, self.describe(), destination=folder)

    def __repr__(self) -> str:
        return (
            f"TransformerLM({self.model.num_parameters():,} parameters, context={self.context}, stride={self.stride})"
        )

    def _window(self, config: "PretrainedConfig", context: int | None, stride: int | None) -> tuple[int, int]:
        paper = PRESETS["paper"]
        longest = getattr(config, "max_position_embeddings", None)
        own = min(longest or paper.context, paper.context)
        usual = self._record.get("settings") or {"context": own, "stride": max(1, own * paper.stride // paper.context)}
        context = usual["context"] if context is None else context
        check_window(context, 1)
        if longest and context > longest:
            raise ByteSpanError(f"context={context} is more than this model has positions for. Give up to {longest}.")
        stride = max(1, context * usual["stride"] // usual["context"]) if stride is None else stride
        check_window(context, stride)
        return context, stride

    def _check_model(self) -> None:
        size = self.model.get_input_embeddings().weight.shape[0]
        if max(self._ids.of_byte.max(), self._ids.end_of_text) >= size:
            raise ByteSpanError(f"The tokenizer has ids beyond the model's {size:,}. Use the model's own tokenizer.")
        # Two texts that differ only after their first byte must get the same first prediction.
        # In float32, rounding cannot pass for looking ahead.
        data = np.frombuffer(b"abcdefgha1234567", np.uint8)
        with torch_threads(None):
            first = self._score_in("float32", data, np.array([0, 8, 16]), ["surprisal"])["surprisal"][::8]
        if not np.allclose(first[0], first[1], rtol=0, atol=1e-4):
            raise ByteSpanError("This model looks ahead at the bytes that it should predict. Use a causal model.")
