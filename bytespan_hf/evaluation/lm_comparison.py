"""Which tokenizer gives the better language model: the same small Transformer, trained with each."""

import json
import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np

from ..core.errors import ByteSpanError, check_choice, check_integer, require_extra, warn
from ..core.output import printable
from ..core.progress import Progress
from ..corpus.fields import TextColumn
from ..corpus.inputs import as_source
from ..lm.transformer.runtime import choose_device, explaining_lack_of_memory, torch_threads
from ..lm.transformer.settings import COMPARISON_PRESETS, ComparisonSettings, override
from ..tokenizer.loading import load_tokenizer
from .documents import held_out_source
from .lm_runs import FORMAT_VERSION, RunFolder, digest_of
from .passages import Passages
from .tables import aligned, wrapped
from .vocabulary import Vocabulary

_BUDGETS = {"text": ["text"], "compute": ["compute"], "both": ["text", "compute"]}
# Only for a progress bar's total.
_USUAL_TOKEN_BYTES = 4
_UNUSED_SETTINGS = ("stride", "checkpoint_steps", "eval_steps", "seed")


def compare_lm(
    tokenizers: Mapping[str, Any],
    train: Any,
    texts: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    preset: str = "cpu",
    equal: str = "both",
    seeds: int = 3,
    precision: str | None = None,
    device: str | None = None,
    text_column: TextColumn = None,
    errors: str = "strict",
    num_threads: int | None = None,
    show_progress: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Train a small Transformer on `train` with each named tokenizer, and measure its bits per byte on `texts`.

    Args:
        output: A folder that keeps each finished run, so that none is repeated, and gets `results.json`.
        preset: "cpu" or "gpu". Other keywords replace its settings, such as `hidden_size` or `learning_rate`.
        equal: "text" trains on the same `train_bytes`, "compute" for the same `max_steps`, and "both" does each.
        seeds: How many runs to make for each tokenizer and budget.
        precision: "bf16" or "float32", for training. By default, bf16 where the device has it.
        text_column, errors: As in `read_files`.

    Returns:
        The conditions, and each tokenizer's scores under "tokenizers". Changes are against the first tokenizer.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> train = [f"{number} is a rose is a rose" for number in range(100)]
    >>> small = {"context": 8, "batch_size": 4, "max_steps": 5, "equal": "compute", "seeds": 1}
    >>> comparison = compare_lm(train_baselines(train, 600), train, ["a rose is a nose"], **small)
    >>> comparison["tokenizers"]["BPE-WP"]["equal_compute"]["runs"][0]["steps"]
    5
    """
    if not isinstance(tokenizers, Mapping) or not tokenizers:
        raise ByteSpanError('compare_lm takes tokenizers by name, as in {"GPT-2": "gpt2", "mine": tokenizer}.')
    check_choice("preset", preset, COMPARISON_PRESETS)
    check_choice("equal", equal, _BUDGETS)
    check_integer("seeds", seeds, 1, 1000)
    if precision is not None:
        check_choice("precision", precision, ("bf16", "float32"))
    for name in settings:
        check_choice("setting", name, _used(COMPARISON_PRESETS[preset]))
    chosen = override(COMPARISON_PRESETS[preset], settings)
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
        first = next(iter(runs.values()))
        comparison = {
            "format_version": FORMAT_VERSION,
            "preset": preset,
            "equal": _BUDGETS[equal],
            "seeds": seeds,
            "settings": _used(chosen),
            "precision": experiment.precision,
            "train": sources["training text"].provenance() | {"bytes": training.bytes},
            "held_out": sources["held-out text"].provenance() | experiment.measured,
            "tokenizers": {
                name: {"vocab_size": vocabularies[name].tokenizer.get_vocab_size()}
                | {f"equal_{budget}": _summary(own[budget], None if own is first else first[budget]) for budget in own}
                for name, own in runs.items()
            },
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
        self.training, self.held_out, self.settings, self.budgets = training, held_out, settings, budgets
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
                    if claimed and (missing := self._missing(digests[name], seed)):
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
        idle = ("micro_batch_size", "eval_bytes", *["train_bytes"] * (budget == "compute"))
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
        training, settings, budgets = experiment.training, experiment.settings, experiment.budgets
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


def format_lm_table(comparison: Mapping[str, Any]) -> str:
    """The result of `compare_lm` as text, with a table for each budget."""
    results, settings, blocks = comparison["tokenizers"], comparison["settings"], []
    for budget in comparison["equal"]:
        rows = [[f"Equal {budget}", "Steps", "MB", "Bits/byte", "SD", "Change", "By seed"]]
        for name, result in results.items():
            scores = result[f"equal_{budget}"]
            run, deviation = scores["runs"][0], scores["deviation"]
            row = [name, f"{run['steps']:,}", f"{run['train_bytes'] / 1e6:,.2f}", f"{scores['bits_per_byte']:.4f}"]
            row += ["-" if deviation is None else f"{deviation:.4f}", "", ""]
            if "change" in scores:
                row[-2:] = f"{scores['change']:+.2%}", "{:+.2%} to {:+.2%}".format(*scores["change_range"])
            rows.append(row)
        width = 5 if len(results) == 1 else 6 if comparison["seeds"] == 1 else 7
        blocks.append(aligned([row[:width] for row in rows]))

    runs = {name: result[f"equal_{comparison['equal'][0]}"]["runs"][0] for name, result in results.items()}
    fewest, most = (extreme(run["parameters"] for run in runs.values()) for extreme in (min, max))
    size = " to ".join(dict.fromkeys(f"{count / 1e6:,.2f}" for count in (fewest, most)))
    notes = [
        f"Lower is better. A {settings['num_layers']}-layer model of width {settings['hidden_size']}, {size} million "
        f"parameters, {comparison['held_out']['bytes']:,} held-out bytes. SD is the standard deviation over seeds, "
        f"of which there are {comparison['seeds']}."
    ]
    if len(results) > 1:
        notes.append(f"Changes are against {next(iter(results))}, seed for seed.")
    if "compute" in comparison["equal"] and most > 1.02 * fewest:
        notes.append("Equal compute means equal steps here, and a step costs more with a larger vocabulary.")
    notes += [
        f"{name} loses text in {run['lossy_passages']:,} of {comparison['held_out']['passages']:,} held-out passages, "
        "which flatters its scores."
        for name, run in runs.items()
        if run["lossy_passages"]
    ]
    return "\n\n".join([*blocks, wrapped(notes)])
