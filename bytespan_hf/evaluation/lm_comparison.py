"""Which tokenizer gives the better language model: the same small Transformer, trained with each."""

import hashlib
import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from typing import IO, Any, Literal

import numpy as np

from ..core.errors import (
    ByteSpanError,
    check_choice,
    check_format_version,
    check_integer,
    empty_corpus,
    refuses_unknown_keywords,
    warn,
)
from ..core.inputs import job
from ..core.libraries import require_extra
from ..core.output import atomic_file, check_writable, printable
from ..core.paths import PathLike
from ..core.progress import Progress
from ..corpus.batches import documents_of
from ..corpus.fields import TextColumn, require_text
from ..corpus.inputs import Corpus, as_source, held_out_source
from ..corpus.reading import ErrorHandling
from ..corpus.source import Source
from ..lm.transformer.runtime import choose_device, explaining_lack_of_memory, torch_threads
from ..lm.transformer.settings import COMPARISON_PRESETS, ComparisonSettings, override, settings_among
from ..tokenizer.loading import TokenizerLike, load_tokenizer
from .vocabulary import Vocabulary

MAX_PASSAGE_BYTES = 1 << 14
_BATCH = 64


class Passages:
    """Documents, with long ones cut up. They are shuffled by their text alone, so any start is a fair sample."""

    def __init__(self, source: Source, file: IO[bytes], role: str, progress: Progress) -> None:
        require_text(source.columns)
        self._file = file
        digests = bytearray()
        sizes = []
        with progress.stage(f"Reading the {role}", source.total_bytes) as advance:
            for rows in source.read(["text"]):
                for passage in (passage for text in documents_of(rows) for passage in cut(text.encode())):
                    sizes.append(file.write(passage))
                    digests += hashlib.sha256(passage).digest()[:16]
                advance(rows.input_bytes)
        if not sizes:
            raise empty_corpus(f"There is no {role}")
        hashes = np.frombuffer(digests, "S16")
        order = np.argsort(hashes, kind="stable")
        self.hashes = hashes[order]
        self.sizes = np.array(sizes)[order]
        self._starts = (np.cumsum(sizes) - sizes)[order]
        self.bytes = int(self.sizes.sum())

    def __len__(self) -> int:
        return len(self.sizes)

    def count_for(self, size: int) -> int:
        """The fewest passages that hold this many bytes, or all of them."""
        return min(int(np.searchsorted(np.cumsum(self.sizes), size)) + 1, len(self))

    def digest(self, count: int) -> str:
        return hashlib.sha256(self.hashes[:count].tobytes()).hexdigest()

    def batches(self, count: int) -> Iterator[list[str]]:
        """The first passages."""
        for first in range(0, count, _BATCH):
            yield [self._read(index) for index in range(first, min(first + _BATCH, count))]

    def _read(self, index: int) -> str:
        self._file.seek(self._starts[index])
        return self._file.read(self.sizes[index]).decode()


def cut(text: bytes, longest: int = MAX_PASSAGE_BYTES) -> Iterator[bytes]:
    r"""Cut after a line, or else before a space, or else between characters.

    >>> list(cut(b"one\ntwo three", 6))
    [b'one\n', b'two', b' three']
    """
    start = 0
    while len(text) - start > longest:
        limit = start + longest
        end = text.rfind(b"\n", start, limit) + 1 or text.rfind(b" ", start + 1, limit)
        if end <= start:
            end = next(place for place in range(limit, start, -1) if text[place] & 0xC0 != 0x80)
        yield text[start:end]
        start = end
    yield text[start:]


FORMAT_VERSION = 1
_RESULTS = ("bits_per_byte", "steps", "parameters", "held_out_tokens", "lossy_passages")


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class RunFolder:
    """A file for each finished run, named after all that decides its result."""

    def __init__(self, path: Path) -> None:
        self._runs = path / "runs"
        check_writable(self._runs, folder=True)
        check_writable(path / "results.json", folder=False)

    def find(self, conditions: dict[str, Any]) -> dict[str, Any] | None:
        path = self._path(conditions, ".json")
        if not path.exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            check_format_version(printable(str(path)), stored["format_version"], FORMAT_VERSION)
            run = stored["run"]
            if stored["conditions"] != conditions or not all(run[key] >= 0 for key in _RESULTS):
                raise ValueError("it does not hold the run that its name stands for")
        except ByteSpanError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise ByteSpanError(f"{printable(str(path))} is damaged. Delete it to repeat that run.") from error
        return run

    def add(self, name: str, conditions: dict[str, Any], run: dict[str, Any]) -> None:
        self._write(self._path(conditions, ".json"), {"tokenizer": name, "conditions": conditions, "run": run})

    @contextmanager
    def claim(self, conditions: dict[str, Any], *, wait: bool) -> Iterator[bool]:
        """Whether this process may make these runs. A claim ends with its process, however that ends."""
        from filelock import FileLock, Timeout

        self._runs.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._path(conditions, ".lock", hidden=True))
        try:
            lock.acquire(timeout=-1 if wait else 0, poll_interval=1)
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def write_results(self, comparison: dict[str, Any]) -> None:
        self._write(self._runs.parent / "results.json", comparison)

    def _path(self, conditions: dict[str, Any], suffix: str, *, hidden: bool = False) -> Path:
        name = digest_of(conditions)[:24] + suffix
        return self._runs / (f".{name}" if hidden else name)

    def _write(self, path: Path, content: dict[str, Any]) -> None:
        with atomic_file(path) as new:
            new.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n")


_BUDGETS = {"text": ["text"], "compute": ["compute"], "both": ["text", "compute"]}
# Only for a progress bar's total.
_USUAL_TOKEN_BYTES = 4
_UNUSED_SETTINGS = ("stride", "checkpoint_steps", "eval_steps", "seed")


@refuses_unknown_keywords
@job()
def compare_lm(
    tokenizers: Mapping[str, TokenizerLike],
    train: Corpus,
    texts: Corpus,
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
    num_layers: int | None = None,
    num_heads: int | None = None,
    hidden_size: int | None = None,
    intermediate_size: int | None = None,
    tie_embeddings: bool | None = None,
    context: int | None = None,
    batch_size: int | None = None,
    micro_batch_size: int | None = None,
    max_steps: int | None = None,
    learning_rate: float | None = None,
    beta1: float | None = None,
    beta2: float | None = None,
    epsilon: float | None = None,
    weight_decay: float | None = None,
    max_grad_norm: float | None = None,
    warmup_fraction: float | None = None,
    decay_fraction: float | None = None,
    eval_bytes: int | None = None,
    train_bytes: int | None = None,
) -> dict[str, Any]:
    """Train the same small Transformer with each tokenizer. A setting that is left as None comes from the preset.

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
    overrides = settings_among(locals())
    if not isinstance(tokenizers, Mapping) or not tokenizers:
        raise ByteSpanError('compare_lm takes tokenizers by name, as in {"GPT-2": "gpt2", "mine": tokenizer}.')
    check_choice("preset", preset, COMPARISON_PRESETS)
    check_choice("equal", equal, _BUDGETS)
    check_integer("seeds", seeds, 1, 1000)
    if precision is not None:
        check_choice("precision", precision, ("bf16", "float32"))
    chosen = override(COMPARISON_PRESETS[preset], overrides)
    require_extra("lm", "torch", "accelerate")
    vocabularies = {name: Vocabulary(load_tokenizer(tokenizer)) for name, tokenizer in tokenizers.items()}
    sources = {
        "training text": as_source(train, text_column, errors),
        "held-out text": held_out_source(texts, text_column, errors),
    }
    progress = Progress.shown(show_progress)

    with ExitStack() as stack:
        stack.enter_context(torch_threads(num_threads))
        stack.enter_context(explaining_lack_of_memory(chosen.micro_batch_size))
        device = choose_device(device)
        path = stack.enter_context(tempfile.TemporaryDirectory(prefix="bytespan-")) if output is None else output
        folder = RunFolder(Path(path).expanduser())
        training, held_out = (
            Passages(source, stack.enter_context(tempfile.TemporaryFile()), role, progress)
            for role, source in sources.items()
        )
        experiment = _Experiment(training, held_out, chosen, _BUDGETS[equal], device, precision, folder, progress)
        runs = experiment.runs(vocabularies, seeds)
        first_name = next(iter(runs))
        results: dict[str, dict[str, Any]] = {}
        for name, runs_by_budget in runs.items():
            results[name] = {"vocab_size": vocabularies[name].tokenizer.get_vocab_size()}
            for budget, own in runs_by_budget.items():
                reference = None if name == first_name else runs[first_name][budget]
                results[name][f"equal_{budget}"] = _summary(own, reference)
        comparison = {
            "format_version": FORMAT_VERSION,
            "preset": preset,
            "equal": _BUDGETS[equal],
            "seeds": seeds,
            "settings": _used(chosen),
            "precision": experiment.precision,
            "train": sources["training text"].provenance() | {"bytes": training.bytes},
            "held_out": sources["held-out text"].provenance() | experiment.measured,
            "tokenizers": results,
        }
        folder.write_results(comparison)
    return comparison


def _used(settings: ComparisonSettings) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if name not in _UNUSED_SETTINGS}


def _summary(runs: list[dict[str, Any]], reference: list[dict[str, Any]] | None) -> dict[str, Any]:
    bits = [run["bits_per_byte"] for run in runs]
    summary = {"bits_per_byte": fmean(bits), "deviation": stdev(bits) if bits[1:] else None}
    if reference:
        changes = [ours / run["bits_per_byte"] - 1 for ours, run in zip(bits, reference, strict=True)]
        summary |= {"change": fmean(changes), "change_range": [min(changes), max(changes)]}
    return summary | {"runs": runs}


class _Experiment:
    """All that the runs have in common. No run depends on which other tokenizers, seeds or budgets are asked for."""

    def __init__(
        self,
        training: Passages,
        held_out: Passages,
        settings: ComparisonSettings,
        budgets: list[str],
        device: str,
        precision: str | None,
        folder: RunFolder,
        progress: Progress,
    ) -> None:
        from ..lm.transformer.token_model import has_fast_bf16

        if "text" in budgets and training.bytes < settings.train_bytes:
            raise ByteSpanError(
                f"The training text has {training.bytes:,} bytes, and train_bytes is {settings.train_bytes:,}. "
                "Give more text, or lower train_bytes (--train-bytes) and max_steps (--max-steps)."
            )
        self.training = training
        self.held_out = held_out
        self.settings = settings
        self.budgets = budgets
        self.device, self.folder, self.progress = device, folder, progress
        self.precision = precision or ("bf16" if has_fast_bf16(device) else "float32")
        count = held_out.count_for(settings.eval_bytes)
        self.measured = {"passages": count, "bytes": int(held_out.sizes[:count].sum())}
        self._texts = {"train": training.digest(len(training)), "held_out": held_out.digest(count)}
        seen = held_out.sizes[:count][np.isin(held_out.hashes[:count], training.hashes)].sum() / self.measured["bytes"]
        if seen > 0.01:
            warn(f"{seen:.0%} of the held-out text is also in the training text. Keep them apart.")

    def runs(self, vocabularies: dict[str, Vocabulary], seeds: int) -> dict[str, dict[str, list[Any]]]:
        """Each tokenizer's runs at each budget, by seed. Those that the folder lacks are made."""
        digests = {name: digest_of(json.loads(each.tokenizer.to_str())) for name, each in vocabularies.items()}
        # What another process is working on is left to the end, and then waited for.
        for wait, name in product((False, True), vocabularies):
            streams = None
            for seed in range(seeds):
                if not self._missing(digests[name], seed):
                    continue
                with self.folder.claim(self._conditions(digests[name], seed, "compute"), wait=wait) as claimed:
                    missing = self._missing(digests[name], seed) if claimed else {}
                    if missing:
                        streams = streams or _Streams(self, name, vocabularies[name])
                        self._run(name, streams, seed, missing)
        return {
            name: {
                budget: [self.folder.find(self._conditions(digest, seed, budget)) for seed in range(seeds)]
                for budget in self.budgets
            }
            for name, digest in digests.items()
        }

    def _conditions(self, tokenizer: str, seed: int, budget: str) -> dict[str, Any]:
        idle = ["micro_batch_size", "eval_bytes"]
        if budget == "compute":
            idle.append("train_bytes")
        settings = {name: value for name, value in _used(self.settings).items() if name not in idle}
        common = {"settings": settings, "precision": self.precision, **self._texts}
        return {"tokenizer": tokenizer, "seed": seed, "equal": budget, **common}

    def _missing(self, tokenizer: str, seed: int) -> dict[str, dict[str, Any]]:
        wanted = {budget: self._conditions(tokenizer, seed, budget) for budget in self.budgets}
        return {budget: conditions for budget, conditions in wanted.items() if self.folder.find(conditions) is None}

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
                    "bits_per_byte": model.bits(streams.held_out) / self.measured["bytes"],
                    "steps": len(plan.rates),
                    "train_tokens": len(plan.ids) - 1,
                    "train_bytes": streams.bytes_in(plan.ids),
                    "parameters": model.model.num_parameters(),
                    "held_out_tokens": len(streams.held_out) - 1,
                    "lossy_passages": streams.lossy_passages,
                }
                self.folder.add(name, missing[budget], run)


class _Streams:
    """One tokenizer's ids, for each budget and for the held-out text. An id of its own stands around each passage."""

    def __init__(self, experiment: _Experiment, name: str, vocabulary: Vocabulary) -> None:
        training = experiment.training
        settings = experiment.settings
        budgets = experiment.budgets
        self.end, self._sizes = vocabulary.id_limit, training.sizes
        passages = training.count_for(settings.train_bytes) if "text" in budgets else 0
        tokens_a_step = settings.batch_size * settings.context
        tokens = settings.max_steps * tokens_a_step if "compute" in budgets else 0
        first_half = settings.max_steps * tokens_a_step // 2
        encoded: list[np.ndarray] = []
        total = 0
        expected = min(training.bytes, max(int(training.sizes[:passages].sum()), _USUAL_TOKEN_BYTES * tokens))
        with experiment.progress.stage(f"Encoding with {printable(name)}", expected) as advance:
            for batch in training.batches(len(training)):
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
        for batch in experiment.held_out.batches(experiment.measured["passages"]):
            encoded += vocabulary.encode(batch)
            self.lossy_passages += sum(map(vocabulary.loses, batch, encoded[-len(batch) :]))
        self.held_out = self._joined(encoded)

    def bytes_in(self, ids: np.ndarray) -> int:
        """The text behind a start of the training stream. A passage that is cut off counts in proportion."""
        return round(np.interp(len(ids) - 1, self._ends, np.cumsum([0, *self._sizes[: len(self._ends) - 1]])))

    def _joined(self, encoded: list[np.ndarray]) -> np.ndarray:
        end = np.array([self.end], np.int32)
        return np.concatenate([end, *(part for ids in encoded for part in (ids, end))])
