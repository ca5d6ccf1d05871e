"""Which tokenizer gives the better language model: the same small Transformer, trained with each."""

import hashlib
import json
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, Literal

import numpy as np
from typing_extensions import Unpack

from ..core.errors import ByteSpanError, check_choice, check_format_version, check_integer, warn
from ..core.inputs import job
from ..core.libraries import explained, require_extra
from ..core.output import atomic_file, check_writable, printable
from ..core.paths import PathLike
from ..core.progress import Progress
from ..corpus import CorpusLike, ErrorHandling, TextColumn
from ..lm.transformer.runtime import choose_device, explaining_lack_of_memory, torch_threads
from ..lm.transformer.settings import COMPARISON_PRESETS, ComparisonSettings, ModelOptions, override
from ..tokenizer.loading import TokenizerLike
from .passages import Passages
from .texts import open_texts
from .vocabulary import Vocabulary

FORMAT_VERSION = 1
_RESULTS = ("bits_per_byte", "steps", "parameters", "held_out_tokens", "lossy_passages")
_BUDGETS = {"text": ["text"], "compute": ["compute"], "both": ["text", "compute"]}
# Only for a progress bar's total.
_USUAL_TOKEN_BYTES = 4
_UNUSED_SETTINGS = ("stride", "checkpoint_steps", "eval_steps", "seed")


class ComparisonOptions(ModelOptions, total=False):
    train_bytes: int | None


@job()
def compare_lm(
    tokenizers: Mapping[str, TokenizerLike],
    train: CorpusLike,
    texts: CorpusLike,
    *,
    output: PathLike | None = None,
    preset: Literal["cpu", "gpu"] = "cpu",
    equal: Literal["text", "compute", "both"] = "both",
    seeds: int = 3,
    precision: Literal["bf16", "float32"] | None = None,
    device: str | None = None,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    num_threads: int | None = None,
    show_progress: bool = False,
    **options: Unpack[ComparisonOptions],
) -> dict[str, Any]:
    """Train the same small Transformer with each tokenizer.

    Args:
        tokenizers: The tokenizers by name. Changes are against the first.
        train: The text to train the models on.
        texts: The held-out text, on which bits per byte are measured.
        output: A folder that keeps each finished run, so that none is repeated, and gets `results.json`.
        preset: The size of the models and of the runs.
        equal: "text" trains on the same `train_bytes`, "compute" for the same `max_steps`, and "both" does each.
        seeds: How many runs to make for each tokenizer and budget.
        precision: That of training. By default it is bf16 where the device has it.
        device: By default, the GPU if there is one.
        text_column, errors: As in `read_files`.
        num_threads: By default, torch's own choice, within a container's quota.
        show_progress: True shows bars.
        **options: The keywords below, each of which replaces a value of the preset.
        context: Tokens in a window.
        max_steps, train_bytes: The budgets of compute and of text.
        eval_bytes: The most held-out text to measure on.
        num_layers, num_heads, hidden_size, intermediate_size, tie_embeddings: The shape of the model.
        batch_size: Windows in a step, over all processes.
        micro_batch_size: Windows in memory at once. It does not change what is learned.
        learning_rate, beta1, beta2, epsilon, weight_decay: AdamW's.
        max_grad_norm: Where gradients are clipped.
        warmup_fraction, decay_fraction: The shares of the steps in which the learning rate rises and falls.

    Returns:
        The conditions, and each tokenizer's scores under "tokenizers". `format_lm_table` lays them out.

    Raises:
        ByteSpanError: If the lm extra is missing, or there is too little text for the budget.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> train = [f"{number} is a rose is a rose" for number in range(100)]
    >>> small = {"context": 8, "batch_size": 4, "max_steps": 5, "equal": "compute", "seeds": 1}
    >>> comparison = compare_lm(train_baselines(train, 600), train, ["a rose is a nose"], **small)
    >>> comparison["tokenizers"]["BPE-WP"]["equal_compute"]["runs"][0]["steps"]
    5
    """
    for name in options:
        check_choice("setting", name, ComparisonOptions.__annotations__)
    if not isinstance(tokenizers, Mapping) or not tokenizers:
        raise ByteSpanError('compare_lm takes tokenizers by name, as in {"GPT-2": "gpt2", "mine": tokenizer}.')
    check_choice("preset", preset, COMPARISON_PRESETS)
    check_choice("equal", equal, _BUDGETS)
    check_integer("seeds", seeds, 1, 1000)
    if precision is not None:
        check_choice("precision", precision, ("bf16", "float32"))
    chosen = override(COMPARISON_PRESETS[preset], dict(options))
    require_extra("lm", "torch", "accelerate")
    if output is not None:
        check_writable(output, folder=True)
    vocabularies = {name: Vocabulary(tokenizer) for name, tokenizer in tokenizers.items()}
    sources = open_texts(train, text_column, errors), open_texts(texts, text_column, errors, held_out=True)
    budgets, progress = _BUDGETS[equal], Progress.shown(show_progress)

    with torch_threads(num_threads), explaining_lack_of_memory(chosen.micro_batch_size), ExitStack() as stack:
        from ..lm.transformer.token_model import has_fast_bf16

        device = choose_device(device)
        precision = precision or ("bf16" if has_fast_bf16(device) else "float32")
        path = stack.enter_context(tempfile.TemporaryDirectory(prefix="bytespan-")) if output is None else output
        folder = Path(path).expanduser()
        check_writable(folder / "results.json", folder=False)
        training = Passages.read(sources[0], stack.enter_context(tempfile.TemporaryFile()), "training text", progress)
        held_out = Passages.read(sources[1], stack.enter_context(tempfile.TemporaryFile()), "held-out text", progress)
        held_out = held_out.start(chosen.eval_bytes)
        _check_texts(training, held_out, chosen.train_bytes if "text" in budgets else 0)

        experiment = _Experiment(training, held_out, chosen, budgets, device, precision, folder / "runs", progress)
        runs = experiment.runs(vocabularies, seeds)
        first = next(iter(vocabularies))
        results: dict[str, Any] = {name: {"vocab_size": each.size} for name, each in vocabularies.items()}
        for (name, budget), own in runs.items():
            results[name][f"equal_{budget}"] = _summary(own, None if name == first else runs[first, budget])
        comparison = {
            "format_version": FORMAT_VERSION,
            "preset": preset,
            "equal": budgets,
            "seeds": seeds,
            "settings": _used(chosen),
            "precision": precision,
            "train": sources[0].origin().as_json() | {"bytes": training.bytes},
            "held_out": sources[1].origin().as_json() | {"passages": len(held_out.sizes), "bytes": held_out.bytes},
            "tokenizers": results,
        }
        _write(folder / "results.json", comparison)
    return comparison


def _check_texts(training: Passages, held_out: Passages, train_bytes: int) -> None:
    if training.bytes < train_bytes:
        raise ByteSpanError(
            f"The training text has {training.bytes:,} bytes, and train_bytes is {train_bytes:,}. "
            "Give more text, or lower train_bytes (--train-bytes) and max_steps (--max-steps)."
        )
    seen = held_out.sizes[np.isin(held_out.hashes, training.hashes)].sum() / held_out.bytes
    if seen > 0.01:
        warn(f"{seen:.0%} of the held-out text is also in the training text. Keep them apart.")


def _used(settings: ComparisonSettings) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if name not in _UNUSED_SETTINGS}


def _summary(runs: list[dict[str, Any]], reference: list[dict[str, Any]] | None) -> dict[str, Any]:
    bits = [run["bits_per_byte"] for run in runs]
    summary = {"bits_per_byte": fmean(bits), "deviation": stdev(bits) if bits[1:] else None}
    if reference:
        changes = [ours / run["bits_per_byte"] - 1 for ours, run in zip(bits, reference, strict=True)]
        summary |= {"change": fmean(changes), "change_range": [min(changes), max(changes)]}
    return summary | {"runs": runs}


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _write(path: Path, content: dict[str, Any]) -> None:
    with atomic_file(path) as new:
        new.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n")


@dataclass
class _Experiment:
    """All that the runs have in common. No run depends on which other tokenizers, seeds or budgets are asked for."""

    training: Passages
    held_out: Passages
    settings: ComparisonSettings
    budgets: list[str]
    device: str
    precision: str
    # It has a file for each finished run, named after all that decides its result.
    folder: Path
    progress: Progress

    def runs(self, vocabularies: dict[str, Vocabulary], seeds: int) -> dict[tuple[str, str], list[Any]]:
        """The runs of each tokenizer and budget, by seed. Those that the folder lacks are made."""
        from filelock import FileLock, Timeout

        digests = {name: _digest(json.loads(each.tokenizer.to_str())) for name, each in vocabularies.items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        # What another process is working on is left to the end, and then waited for.
        for timeout, name in product((0, -1), vocabularies):
            streams = None
            for seed in range(seeds):
                if not self._missing(digests[name], seed):
                    continue
                claim = self._path(self._conditions(digests[name], seed, "compute")).stem
                with suppress(Timeout), FileLock(self.folder / f".{claim}.lock").acquire(timeout, poll_interval=1):
                    if missing := self._missing(digests[name], seed):
                        streams = streams or _Streams(self, name, vocabularies[name])
                        self._run(name, streams, seed, missing)
        return {
            (name, budget): [self._stored(self._conditions(digests[name], seed, budget)) for seed in range(seeds)]
            for name, budget in product(vocabularies, self.budgets)
        }

    def _conditions(self, tokenizer: str, seed: int, budget: str) -> dict[str, Any]:
        idle = ["micro_batch_size", "eval_bytes", *(["train_bytes"] if budget == "compute" else [])]
        settings = {name: value for name, value in _used(self.settings).items() if name not in idle}
        run = {"tokenizer": tokenizer, "seed": seed, "equal": budget, "settings": settings, "precision": self.precision}
        return run | {"train": self.training.digest, "held_out": self.held_out.digest}

    def _path(self, conditions: dict[str, Any]) -> Path:
        return self.folder / f"{_digest(conditions)[:24]}.json"

    def _missing(self, tokenizer: str, seed: int) -> dict[str, dict[str, Any]]:
        wanted = {budget: self._conditions(tokenizer, seed, budget) for budget in self.budgets}
        return {budget: conditions for budget, conditions in wanted.items() if self._stored(conditions) is None}

    def _stored(self, conditions: dict[str, Any]) -> dict[str, Any] | None:
        path = self._path(conditions)
        if not path.exists():
            return None
        with explained(f"{path} is damaged", "Delete it to repeat that run."):
            stored = json.loads(path.read_bytes())
            check_format_version(printable(str(path)), stored["format_version"], FORMAT_VERSION)
            if stored["conditions"] != conditions or not all(stored["run"][key] >= 0 for key in _RESULTS):
                raise ValueError("it does not hold the run that its name stands for")
        return stored["run"]

    def _run(self, name: str, streams: "_Streams", seed: int, missing: dict[str, dict[str, Any]]) -> None:
        from ..lm.transformer.token_model import Plan, TokenModel, shared_steps

        settings = replace(self.settings, seed=seed)
        plans = [Plan.over(streams.training[budget], settings) for budget in missing]
        shared = shared_steps(plans, settings.context)
        steps = shared + sum(len(plan.rates) - shared for plan in plans)
        start = TokenModel(settings, streams.counts, self.device, self.precision)
        with self.progress.stage(f"Training with {printable(name)}, seed {seed}", steps, "steps") as advance:
            for budget, plan, model in zip(missing, plans, start.follow(plans, shared, advance), strict=True):
                run = {
                    "seed": seed,
                    "bits_per_byte": model.bits(streams.held_out) / self.held_out.bytes,
                    "steps": len(plan.rates),
                    "train_tokens": len(plan.ids) - 1,
                    "train_bytes": streams.bytes_in(plan.ids),
                    "parameters": model.model.num_parameters(),
                    "held_out_tokens": len(streams.held_out) - 1,
                    "lossy_passages": streams.lossy_passages,
                }
                _write(self._path(missing[budget]), {"tokenizer": name, "conditions": missing[budget], "run": run})


class _Streams:
    """One tokenizer's ids, for each budget and for the held-out text. An id of its own stands around each passage."""

    def __init__(self, experiment: _Experiment, name: str, vocabulary: Vocabulary) -> None:
        training, settings, budgets = experiment.training, experiment.settings, experiment.budgets
        self.end, self._sizes = vocabulary.id_limit, training.sizes
        passages = len(training.start(settings.train_bytes).sizes) if "text" in budgets else 0
        tokens_a_step = settings.batch_size * settings.context
        tokens = settings.max_steps * tokens_a_step if "compute" in budgets else 0
        first_half = settings.max_steps * tokens_a_step // 2
        encoded: list[np.ndarray] = []
        total = 0
        expected = min(training.bytes, max(int(training.sizes[:passages].sum()), _USUAL_TOKEN_BYTES * tokens))
        with experiment.progress.stage(f"Encoding with {printable(name)}", expected) as advance:
            for batch in training.batches():
                if len(encoded) >= passages and total >= max(tokens, first_half):
                    break
                encoded += vocabulary.encode(batch)
                total += sum(len(ids) + 1 for ids in encoded[-len(batch) :])
                advance(training.sizes[len(encoded) - len(batch) : len(encoded)].sum())
        if total < tokens:
            raise ByteSpanError(
                f"With {printable(name)}, the training text is enough for {total // tokens_a_step:,} steps, and "
                f"max_steps is {settings.max_steps:,}. Give more text, or lower max_steps (--max-steps)."
            )
        stream = self._joined(encoded)
        self._ends = np.cumsum([0, *(len(ids) + 1 for ids in encoded)])
        self.training = {"text": stream[: self._ends[passages] + 1], "compute": stream[: tokens + 1]}
        # From the first half of the budget of compute, so that they do not depend on which budgets are asked for.
        self.counts = np.bincount(stream[:first_half], minlength=self.end + 1)

        encoded, self.lossy_passages = [], 0
        for batch in experiment.held_out.batches():
            encoded += vocabulary.encode(batch)
            self.lossy_passages += sum(map(vocabulary.loses, batch, encoded[-len(batch) :]))
        self.held_out = self._joined(encoded)

    def bytes_in(self, ids: np.ndarray) -> int:
        """The text behind a start of the training stream. A passage that is cut off counts in proportion."""
        return round(np.interp(len(ids) - 1, self._ends, np.cumsum([0, *self._sizes[: len(self._ends) - 1]])))

    def _joined(self, encoded: list[np.ndarray]) -> np.ndarray:
        end = np.array([self.end], np.int32)
        return np.concatenate([end, *(part for ids in encoded for part in (ids, end))])
