"""The settings of a training run, their presets, and how they are kept under "bytespan" in a model's config.json."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, TypedDict, TypeVar

from ...core.errors import ByteSpanError, check_choice, check_format_version, check_integer

FORMAT_VERSION = 1
MAX_CONTEXT = 1 << 16
MAX_PARAMETERS = 10**10


class ModelOptions(TypedDict, total=False):
    """What both `TransformerLM.fit` and `compare_lm` take. None leaves the preset's value."""

    num_layers: int | None
    num_heads: int | None
    hidden_size: int | None
    intermediate_size: int | None
    tie_embeddings: bool | None
    context: int | None
    batch_size: int | None
    micro_batch_size: int | None
    max_steps: int | None
    learning_rate: float | None
    beta1: float | None
    beta2: float | None
    epsilon: float | None
    weight_decay: float | None
    max_grad_norm: float | None
    warmup_fraction: float | None
    decay_fraction: float | None
    eval_bytes: int | None


class RunOptions(ModelOptions, total=False):
    stride: int | None
    checkpoint_steps: int | None
    eval_steps: int | None
    seed: int | None


def _by_preset(paper: Any, **others: Any) -> Any:
    return field(default=paper, metadata=others)


@dataclass(frozen=True)
class RunSettings:
    """The defaults are the paper's. The presets "cpu" and "gpu" are those of `compare_lm`."""

    num_layers: int = _by_preset(tiny=2, small=4, paper=6, cpu=2, gpu=8)
    num_heads: int = _by_preset(tiny=2, small=3, paper=24, cpu=4, gpu=8)
    hidden_size: int = _by_preset(tiny=64, small=96, paper=768, cpu=128, gpu=512)
    intermediate_size: int = _by_preset(tiny=192, small=256, paper=3072, cpu=384, gpu=1536)
    tie_embeddings: bool = _by_preset(tiny=True, small=True, paper=True, cpu=False, gpu=True)
    context: int = _by_preset(tiny=128, small=128, paper=2048, cpu=64, gpu=512)
    stride: int = _by_preset(tiny=96, small=96, paper=512, cpu=64, gpu=512)
    batch_size: int = _by_preset(tiny=16, small=16, paper=128, cpu=38, gpu=128)
    micro_batch_size: int = _by_preset(tiny=16, small=16, paper=8, cpu=38, gpu=32)
    max_steps: int = _by_preset(tiny=1000, small=7200, paper=50_000, cpu=1200, gpu=7000)
    learning_rate: float = _by_preset(tiny=3e-3, small=3e-3, paper=6e-4, cpu=5e-3, gpu=1e-3)
    beta1: float = 0.9
    beta2: float = 0.95
    epsilon: float = 1e-8
    weight_decay: float = 0.1
    max_grad_norm: float = 1.0
    warmup_fraction: float = _by_preset(tiny=0.02, small=0.025, paper=0.04, cpu=0.05, gpu=0.05)
    decay_fraction: float = _by_preset(tiny=0.4, small=0.375, paper=0.08, cpu=0.25, gpu=0.25)
    checkpoint_steps: int = _by_preset(tiny=100, small=500, paper=2000)
    eval_steps: int = _by_preset(tiny=100, small=500, paper=2000)
    eval_bytes: int = _by_preset(tiny=1 << 14, small=1 << 16, paper=1 << 20, cpu=1_000_000, gpu=20_000_000)
    seed: int = 0

    def learning_rate_at(self, step: int) -> float:
        """Warm-up, stable, decay, with straight ramps. Steps count from 0.

        >>> settings = RunSettings(max_steps=8, learning_rate=1.0, warmup_fraction=0.25, decay_fraction=0.5)
        >>> [settings.learning_rate_at(step) for step in range(8)]
        [0.5, 1.0, 1.0, 1.0, 1.0, 0.75, 0.5, 0.25]
        """
        rising = (step + 1) / max(1.0, self.warmup_fraction * self.max_steps)
        falling = (self.max_steps - step) / max(1.0, self.decay_fraction * self.max_steps)
        return self.learning_rate * min(1.0, rising, falling)


@dataclass(frozen=True)
class ComparisonSettings(RunSettings):
    """For models over a tokenizer's ids. `max_steps` is the budget of compute, and `train_bytes` that of text."""

    train_bytes: int = _by_preset(paper=0, cpu=12_000_000, gpu=2_000_000_000)


_Settings = TypeVar("_Settings", bound=RunSettings)


def _preset(kind: type[_Settings], name: str) -> _Settings:
    return kind(**{each.name: each.metadata[name] for each in fields(kind) if name in each.metadata})


PRESETS = {name: _preset(RunSettings, name) for name in ("tiny", "small", "paper")}
COMPARISON_PRESETS = {name: _preset(ComparisonSettings, name) for name in ("cpu", "gpu")}
# These change how a run is carried out and watched, not what it learns, so a resumed run may alter them.
ADJUSTABLE = ("stride", "micro_batch_size", "checkpoint_steps", "eval_steps")
_MAY_BE_ZERO = ("seed", "beta1", "beta2", "weight_decay", "warmup_fraction", "decay_fraction")


def override(base: _Settings, overrides: Mapping[str, Any]) -> _Settings:
    """A preset with some values replaced. None leaves a value as it is."""
    kinds = {each.name: each.type for each in fields(base)}
    for name in overrides:
        check_choice("setting", name, kinds)
    given = {name: _checked(name, value, kinds[name]) for name, value in overrides.items() if value is not None}
    if "context" in given:
        given.setdefault("stride", max(1, given["context"] * base.stride // base.context))
    settings = replace(base, **given)

    check_window(settings.context, settings.stride)
    hidden, heads = settings.hidden_size, settings.num_heads
    if hidden % (2 * heads):
        raise ByteSpanError(f"hidden_size={hidden} must be a multiple of twice num_heads={heads}. Change one of them.")
    if settings.warmup_fraction + settings.decay_fraction > 1:
        raise ByteSpanError("warmup_fraction and decay_fraction add up to more than 1. Lower one of them.")
    if settings.num_layers * hidden * (4 * hidden + 3 * settings.intermediate_size) > MAX_PARAMETERS:
        raise ByteSpanError(f"This model would have over {MAX_PARAMETERS:,} parameters. Choose smaller sizes.")
    return settings


def check_window(context: int, stride: int) -> None:
    check_integer("stride", stride, 1, check_integer("context", context, 1, MAX_CONTEXT))


def _checked(name: str, value: Any, kind: Any) -> Any:
    if kind is bool:
        if not isinstance(value, bool):
            raise ByteSpanError(f"{name}={value!r} cannot be used. Give True or False.")
        return value
    zero = name in _MAY_BE_ZERO
    if kind is int:
        return check_integer(name, value, 0 if zero else 1, 2**63 - 1 if name == "train_bytes" else 2**32 - 1)
    limit = 1.0 if name.startswith("beta") else math.inf
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < limit or (number == 0 and not zero):
        allowed = ("of at least 0" if zero else "above 0") + (" and below 1" if limit == 1 else "")
        raise ByteSpanError(f"{name}={value!r} cannot be used. Give a finite number {allowed}.")
    return number


def read_run_info(stored: dict[str, Any] | None) -> dict[str, Any]:
    """The "bytespan" entry of a config, checked, or {} for someone else's model."""
    if stored is None:
        return {}
    try:
        version = stored["format_version"]
        if version <= FORMAT_VERSION:
            summarize_run(stored)
            check_window(stored["settings"]["context"], stored["settings"]["stride"])
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ByteSpanError('The "bytespan" entry of config.json is damaged. Remove that entry.') from error
    check_format_version("This model", version, FORMAT_VERSION)
    return stored


def summarize_run(run_info: dict[str, Any]) -> dict[str, Any]:
    if not run_info:
        return {}
    measured = [entry["bits_per_byte"] for entry in run_info["history"] if entry["step"] == run_info["steps"]]
    return {
        "preset": run_info["preset"],
        "steps": run_info["steps"],
        **({"held_out_bits_per_byte": measured[-1]} if measured else {}),
        **{name: value for name, value in run_info["settings"].items() if name not in ADJUSTABLE},
        "data": run_info["data"],
    }
