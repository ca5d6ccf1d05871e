"""A small Transformer over any tokenizer's ids, trained for one pass and then measured."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .settings import RunSettings
from .training import check_gradient, new_model, new_optimizer, update_weights

_NO_TOKEN = -1
# Logits in memory at once. A CPU's stay in its cache.
_CPU_LOGITS, _GPU_LOGITS = 1 << 22, 1 << 27
_FEWEST_ROWS = 256


def has_fast_bf16(device: str) -> bool:
    kind = torch.device(device).type
    if kind == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if kind != "cpu":
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return torch.cpu._is_avx512_bf16_supported()


@dataclass(frozen=True)
class Plan:
    """One pass over a stream of ids, in which each id but the first is a target once."""

    ids: np.ndarray
    # The numbers of the windows, and the learning rate, of each step.
    batches: list[list[int]]
    rates: list[float]

    @classmethod
    def over(cls, ids: np.ndarray, settings: RunSettings) -> "Plan":
        """Windows are shuffled only so far, so that the plans for a stream and for its start begin alike."""
        windows = math.ceil((len(ids) - 1) / settings.context)
        size = settings.batch_size
        delays = np.random.default_rng(settings.seed).random(windows) * settings.max_steps * size / 2
        order = np.argsort(np.arange(windows) + delays, kind="stable").tolist()
        batches = [order[start : start + size] for start in range(0, windows, size)]
        warmup = min(round(settings.warmup_fraction * settings.max_steps), len(batches) * (1 - settings.decay_fraction))
        schedule = replace(settings, max_steps=len(batches), warmup_fraction=warmup / len(batches))
        # Rounded, so that the warm-ups of two lengths agree to the last bit.
        return cls(ids, batches, [float(np.float32(schedule.learning_rate_at(step))) for step in range(len(batches))])

    def windows(self, step: int, context: int) -> np.ndarray:
        return _windows(self.ids, self.batches[step], context)


def shared_steps(plans: list[Plan], context: int) -> int:
    """How many of their first steps several plans have in common."""
    first, *others = plans
    steps = min(len(plan.rates) for plan in plans)
    for step in range(steps):
        for plan in others:
            same_text = np.array_equal(plan.windows(step, context), first.windows(step, context))
            if not same_text or plan.rates[step] != first.rates[step]:
                return step
    return steps


def _windows(ids: np.ndarray, numbers: Any, context: int) -> np.ndarray:
    places = np.asarray(numbers)[:, None] * context + np.arange(context + 1)
    return np.where(places < len(ids), ids.take(places, mode="clip"), _NO_TOKEN).astype(np.int64)


class TokenModel:
    def __init__(self, settings: RunSettings, counts: np.ndarray, device: str, precision: str) -> None:
        """`counts` has the number of times that each id occurs in the training text."""
        vocab_size = len(counts)
        self.settings = settings
        self.device = torch.device(device)
        self.dtype = torch.bfloat16 if precision == "bf16" else torch.float32
        # The layers are drawn before the vocabulary is known, so that one seed gives every tokenizer the same ones.
        model = new_model(settings)
        generator = torch.Generator().manual_seed(settings.seed + 1_000_003)

        def embeddings(scale: float) -> torch.nn.Parameter:
            weights = torch.randn(vocab_size, settings.hidden_size, generator=generator)
            return torch.nn.Parameter(weights * scale)

        small = model.config.initializer_range
        inputs = embeddings(small if settings.tie_embeddings else 1.0)
        model.model.embed_tokens = torch.nn.Embedding(vocab_size, settings.hidden_size, _weight=inputs)
        model.lm_head.weight = model.model.embed_tokens.weight if settings.tie_embeddings else embeddings(small)
        # The model starts from the tokens' frequencies. Learning them would take up much of a short run, and by a
        # share that differs so much between seeds that it hides the differences between tokenizers.
        prior = torch.from_numpy(np.log1p(counts).astype(np.float32))
        model.lm_head.bias = torch.nn.Parameter(prior - prior.mean(), requires_grad=False)
        if self.device.type == "cpu":
            model.set_attn_implementation("eager")  # The fused kernel is slower there on short windows.
        self.model = model.to(self.device)
        self.optimizer = new_optimizer(self.model, settings)
        logits = _CPU_LOGITS if self.device.type == "cpu" else _GPU_LOGITS
        self._rows = max(_FEWEST_ROWS, round(logits / vocab_size / 64) * 64)
        rows = min(self._rows, settings.micro_batch_size * settings.context)
        self._buffers = torch.empty(2, rows, vocab_size, dtype=self.dtype, device=self.device)

    def follow(self, plans: list[Plan], shared: int, advance: Callable[[int], object]) -> Iterator["TokenModel"]:
        """The model at the end of each plan. Their first `shared` steps are taken only once."""
        self._train(plans[0], range(shared), advance)
        for plan in plans:
            branch = self if plan is plans[-1] else copy.deepcopy(self)
            branch._train(plan, range(shared, len(plan.rates)), advance)
            yield branch

    def _train(self, plan: Plan, steps: range, advance: Callable[[int], object]) -> None:
        settings = self.settings
        for step in steps:
            for windows in torch.from_numpy(plan.windows(step, settings.context)).split(settings.micro_batch_size):
                self.add_gradients(windows.to(self.device), 1 / (settings.batch_size * settings.context))
            check_gradient(torch.nn.utils.clip_grad_norm_(self.model.parameters(), settings.max_grad_norm), step)
            update_weights(self.optimizer, plan.rates[step])
            advance(1)

    def add_gradients(self, windows: torch.Tensor, scale: float) -> None:
        """Those of the summed cross-entropy. The output layer's are worked out by hand, a few rows at a time."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.dtype == torch.bfloat16):
            hidden, targets = self._hidden(windows)
        head = self.model.lm_head.weight
        with torch.no_grad():
            weights = head.to(self.dtype)
            of_head = torch.zeros_like(head)
            of_hidden = []
            prior = self.model.lm_head.bias.to(self.dtype)
            for states, wanted in zip(hidden.to(self.dtype).split(self._rows), targets.split(self._rows), strict=True):
                logits, errors = self._buffers[:, : len(states)]
                torch.softmax(torch.addmm(prior, states, weights.T, out=logits), 1, out=errors)
                errors[torch.arange(len(wanted), device=self.device), wanted] -= 1
                of_hidden.append(errors @ weights)
                of_head += errors.T @ states
            head.grad = of_head.mul_(scale) if head.grad is None else head.grad.add_(of_head, alpha=scale)
        hidden.backward(torch.cat(of_hidden).to(hidden.dtype) * scale)

    @torch.no_grad()
    def bits(self, ids: np.ndarray) -> float:
        """The cost of every id but the first, in float32, over windows that do not overlap."""
        context = self.settings.context
        size = self.settings.micro_batch_size
        nats = 0.0
        count = math.ceil((len(ids) - 1) / context)
        for start in range(0, count, size):
            windows = torch.from_numpy(_windows(ids, range(start, min(start + size, count)), context))
            hidden, targets = self._hidden(windows.to(self.device))
            rows = self._rows // 4  # Twice the bytes, and a second copy inside the loss.
            for states, wanted in zip(hidden.split(rows), targets.split(rows), strict=True):
                nats += torch.nn.functional.cross_entropy(self.model.lm_head(states), wanted, reduction="sum").item()
        return nats / math.log(2)

    def _hidden(self, windows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The last layer's state before each target, and the targets."""
        hidden = self.model.model(input_ids=windows[:, :-1].clamp(min=0), use_cache=False).last_hidden_state
        hidden = hidden.flatten(0, 1)
        targets = windows[:, 1:].flatten()
        real = targets != _NO_TOKEN
        return (hidden, targets) if real.all() else (hidden[real], targets[real])
