"""ByteSpanTrainer, which joins the stages."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tokenizers import Tokenizer

from .core.compiling import compiling_ahead
from .core.errors import ByteSpanError, check_integer, require_extra, warn
from .core.output import check_writable, printable
from .core.parallel import thread_count
from .corpus.batches import StatsColumns, is_signal_name
from .corpus.fields import SOURCE_COLUMN, TextColumn, find_column, group_column, require_text
from .corpus.groups import grouped, is_by_label
from .corpus.inputs import as_source
from .corpus.source import InMemory, RaySource, Source, normalized, repeatable
from .corpus.weights import find_weight_column, warn_of_unused_counts
from .lm import crossfit
from .lm.base import ByteLM
from .lm.loading import as_lm
from .lm.ngram.model import DEFAULT_ORDER
from .lm.sampled import Sampled
from .lm.scored import Scored, model_signal, scoring_plan
from .settings import INHERITED, TrainerSettings
from .spans.budget import MIN_BUDGET
from .spans.counting import Passes
from .spans.counts import SpanCounts, add_counts, as_group, cut_again, load_counts
from .spans.threshold import find_percentile
from .tokenizer.assembly import assemble
from .tokenizer.saving import save_tokenizer_files
from .tokenizer.special import check_special_token
from .tokenizer.tokens import Token
from .vocab import METHODS, pruning
from .vocab.advice import advice, parity_advice
from .vocab.request import Learned

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

    from .spans.cluster import RayPasses

_Path = str | os.PathLike[str]
_Files = _Path | Iterable[_Path] | Mapping[str, _Path | Iterable[_Path]]


class ByteSpanTrainer(TrainerSettings):
    """Learns a vocabulary from the runs of bytes that a language model finds predictable.

    >>> from bytespan_hf.corpus.demo_text import documentation_topics
    >>> trainer = ByteSpanTrainer(vocab_size=2000, show_progress=False)
    >>> tokenizer = trainer.train_from_iterator(documentation_topics())
    >>> tokenizer.decode(tokenizer.encode("### Any text, 任何文本"))
    '### Any text, 任何文本'

    Args:
        vocab_size: The exact size, with byte tokens and special tokens included.
        min_frequency: The fewest times that a learned token must occur. Unset: 20 for "incremental", else 1.
        show_progress: False prints nothing.
        progress_format: "indicatif" for bars, "json" for lines on stderr, or "silent".
        special_tokens: Strings or `AddedToken`s, which take ids 0, 1, ... Usual names get their role; `eos_token=`
            and its kin (pad, unk, bos, sep, cls, mask) set one outright.
        limit_alphabet: Must be None: all 256 bytes are always kept.
        initial_alphabet: Characters that are guaranteed tokens of their own.
        continuing_subword_prefix: Marks a token that continues a pre-token. None or "" marks nothing.
        end_of_word_suffix: Must be None: WordPiece has no such mark.
        max_token_length: In bytes, without the prefix.
        signal: The column with one value for each byte.
        constraint: "global", "monotonic" or "combined". Unset: "global" for "incremental", else "combined".
        method: "pruning" (ours), or the paper's "frequency", "incremental" or "seeding".
        threshold: Values below it count as predictable. The incremental method starts from it.
        threshold_percentile: Without a `threshold`, take this percentile of the finite, non-zero values.
        margin: How far the signal may rise within a span, under the monotonic and combined constraints.
        seed_fraction: The share of the vocabulary, byte tokens included, that "seeding" fills by frequency.
        boundary_weight: For "pruning": what it costs, in tokens, to cut a word where the signal does not.
        sample_bytes: For "pruning" on raw text: how much of it is scored. All of it is counted. "auto" takes
            6 to 20 MB, by how varied its words are. None scores everything, as the `count` methods and clusters do.
        required_tokens: Strings, as they stand in text (" kinase"), that become ordinary tokens within `vocab_size`.
            Or the `Path` of a file of them, or an earlier tokenizer of ours, all of whose tokens are then kept.
        weight_column: A column of numbers: a row counts that many times. With one word a row, these are word counts.
        balance_by: A column of labels, such as languages, whose groups get equal weight.
        group_weights: Each group's share, as in `{"code": 0.5}`, whatever its size. One that is not named has 1.
        parity_texts: The same content for each group, as `{label: texts}` or as rows with the `balance_by` column.
            Pruning then finds the weights at which it costs every group as many tokens.
        pre_tokenizer: Where text is cut before the vocabulary sees it: "general", "words", "gpt2", "cl100k", "o200k",
            "none", a `tokenizers.Regex`, or any pre-tokenizer that drops no text. Unset: "general" for "pruning", and
            "gpt2" for the paper's methods.
        max_digits: Cut numbers into groups of at most this many digits.
        superwords: Tokens may hold several words, for about a quarter fewer tokens. It implies no prefix.
        normalizer: "nfc", "nfkc", or any normalizer of `tokenizers`. Decoding gives the normalized text.
        template: Special tokens around a text, as in "<s> $A </s>", or a pair of those for one text and for two.
        trim_offsets: Offsets leave out a token's leading space, which whole-word masking needs.
        add_prefix_space: Open each text with a space, unless it has one. Decoding keeps that space.
        num_threads: Unset: one for each core. The result does not depend on it.
        memory_budget: Bytes for the count table and the method's working arrays.
    """

    def train_from_dataset(self, dataset: Any) -> "PreTrainedTokenizerFast":
        """Train on a stats dataset: a Dataset, a DatasetDict's "train" split, an IterableDataset or a Ray dataset.

        >>> from datasets import Dataset
        >>> stats = Dataset.from_dict({"text": ["undo"], "surprisal": [[5, 2, 4, 3]]})
        >>> trainer = ByteSpanTrainer(773, method="frequency", constraint="monotonic", show_progress=False)
        >>> trainer.train_from_dataset(stats).tokenize("undo")
        ['un', '##do']
        """
        with self._compiling_method():
            counts = self.count(dataset)
        return self.train_from_counts(counts)

    def train_from_iterator(
        self,
        texts: Iterable[Any] | None = None,
        lm: ByteLM | _Path | None = None,
        *,
        length: int | None = None,
        iterator: Iterable[Any] | None = None,
        text_column: TextColumn = None,
        errors: str = "strict",
    ) -> "PreTrainedTokenizerFast":
        """Train on raw text: strings or rows, singly or in batches, a dataset, or a pandas or polars frame.

        `lm` is a model, or a folder or Hub name for `load_lm`. Without one, two n-gram models are each fitted on half
        of the text, or of its sample, and score the other half. `length` is accepted for `BpeTrainer`'s sake, and
        `iterator` is its name for `texts`. `text_column` and `errors` are as in `read_files`.

        >>> from bytespan_hf.corpus.demo_text import documentation_topics
        >>> trainer = ByteSpanTrainer(vocab_size=1000, show_progress=False)
        >>> len(trainer.train_from_iterator(documentation_topics()))
        1000
        """
        if (texts is None) == (iterator is None):
            raise ByteSpanError("Give the texts once: as the first argument, as texts= or as iterator=.")
        given = iterator if texts is None else texts
        self._check_call(given, lm)
        source = as_source(given, text_column, errors)
        source.num_rows = source.num_rows or length
        with self._compiling_method():
            counts = self._count_raw(source, lm, may_sample=True)
        return self.train_from_counts(counts)

    def train(self, files: _Files, lm: ByteLM | _Path | None = None, **reading: Any) -> "PreTrainedTokenizerFast":
        """Train on files, folders, globs or a Hub dataset. A stored signal is used unless an `lm` is given.

        With a dict such as `{"web": "crawl/", "code": "src/"}`, the sources are groups. The other keywords are those of
        `count_files` and `read_files`.

        >>> from pathlib import Path
        >>> from bytespan_hf.corpus.demo_text import documentation_topics
        >>> _ = Path("corpus.txt").write_text("\\n".join(documentation_topics()), encoding="utf-8")
        >>> len(ByteSpanTrainer(vocab_size=1000, show_progress=False).train("corpus.txt"))
        1000
        """
        with self._compiling_method():
            counts = self._count_files(files, lm, True, **reading)
        return self.train_from_counts(counts)

    def train_to_folder(
        self,
        files: _Files,
        output: _Path,
        lm: ByteLM | _Path | None = None,
        *,
        vocab_sizes: Sequence[int] = (),
        **reading: Any,
    ) -> str:
        """`train` and `save_pretrained` without importing transformers, which is slow. Returns a summary.

        With several `vocab_sizes`, one pass over the files gives a folder `output/SIZE` for each.

        >>> _ = Path("corpus.txt").write_text("one café, two cafés", encoding="utf-8")
        >>> trainer = ByteSpanTrainer(262, continuing_subword_prefix="", show_progress=False)
        >>> print(trainer.train_to_folder("corpus.txt", "out").splitlines()[-1])
        Saved 262 tokens (pruning method) to out
        """
        sizes, trainers = list(dict.fromkeys(_listed_sizes(vocab_sizes))) or [self.vocab_size], {}
        for size in sizes:
            folder = Path(output, str(size)) if len(sizes) > 1 else Path(output)
            trainers[folder] = trainer = copy(self)
            trainer.vocab_size = size
            trainer._check()
            check_writable(folder, folder=True)
        with self._compiling_method():
            counts = trainer._count_files(files, lm, True, **reading)
        lines = [counts.summary()]
        for folder, trainer in trainers.items():
            backend, roles, record = trainer._build(counts)
            save_tokenizer_files(backend, roles, record, folder)
            lines += _describe_groups(record.get("groups", {}))
            lines.append(
                f"Saved {backend.get_vocab_size():,} tokens ({self.method} method) to {printable(str(folder))}"
            )
        return "\n".join(lines)

    def count_files(
        self,
        files: _Files,
        lm: ByteLM | _Path | None = None,
        *,
        ray_address: str | None = None,
        **reading: Any,
    ) -> SpanCounts:
        """Count what `train` would, or add up files of counts. The other keywords are those of `read_files`.

        With `ray_address`, that running cluster reads and counts the files.
        """
        return self._count_files(files, lm, False, ray_address=ray_address, **reading)

    def _count_files(
        self, files: Any, lm: ByteLM | _Path | None, may_sample: bool, *, ray_address: str | None = None, **reading: Any
    ) -> SpanCounts:
        from .corpus.files.source import open_paths

        self._check_call(files, lm, reading)
        if isinstance(files, Mapping) and not is_by_label(files):
            raise ByteSpanError(
                f"A dict of files gives the groups to train on, and {list(files)} does not look like their labels. "
                "Give the training files alone, or choose other labels."
            )
        by_label = files if isinstance(files, Mapping) else {None: files}
        threads = thread_count(self.num_threads)
        opened = {label: open_paths(paths, True, threads=threads, **reading) for label, paths in by_label.items()}
        counts_files = {label: each for label, each in opened.items() if isinstance(each, list)}
        sources = {str(label): each for label, each in opened.items() if isinstance(each, Source)}
        if counts_files:
            if sources:
                raise ByteSpanError(f"The group {next(iter(sources))!r} is text, unlike the others. Count it first.")
            if lm is not None:
                raise ByteSpanError("--lm scores raw text, and these files are counts. Leave it out.")
            for name, value in (reading | {"ray_address": ray_address}).items():
                if name not in ("exclude", "split") and value not in (None, "strict"):
                    warn(f"{name}={value!r} has no effect on files of counts. Leave it out.")
            return add_counts(
                load_counts(entry) if label is None else as_group(load_counts(entry), str(label))
                for label, entries in counts_files.items()
                for entry in entries
            )
        with ExitStack() as stack:
            if ray_address is not None:
                require_extra("ray", "ray")
                from .corpus.cluster import FilesOnRay, connected

                sources = {label: FilesOnRay(source) for label, source in sources.items()}
                stack.enter_context(connected(ray_address, self.show_progress))
            source = grouped(sources) if isinstance(files, Mapping) else sources["None"]
            return self._count_any(source, lm, may_sample)

    def _compiling_method(self) -> AbstractContextManager[None]:
        is_worthwhile = self.method == "pruning" and thread_count(self.num_threads) > 1
        return compiling_ahead(pruning.warm_up if is_worthwhile else None)

    def _count_any(self, source: Source, lm: ByteLM | _Path | None, may_sample: bool) -> SpanCounts:
        # A stats dataset that lacks our signal is an error in `count`: it is never scored silently.
        is_scored = any(is_signal_name(name) and name in source.columns for name in source.signals)
        if not is_signal_name(self.signal):
            is_scored = is_scored or find_column(self.signal, source.columns) is not None
        return self.count(source) if is_scored and lm is None else self._count_raw(source, lm, may_sample=may_sample)

    def find_threshold(self, dataset: Any) -> float:
        """The `threshold_percentile` of a stats dataset's signal. Shards that are counted apart must share it.

        >>> from datasets import Dataset
        >>> stats = Dataset.from_dict({"text": ["undo"], "surprisal": [[5, 2, 4, 3]]})
        >>> ByteSpanTrainer(show_progress=False).find_threshold(stats)
        3.0
        """
        self._check()
        with self._passes(dataset, several=True) as passes:
            return find_percentile(passes.histogram, self.threshold_percentile)

    def count(self, dataset: Any) -> SpanCounts:
        """Count a stats dataset's spans, for `train_from_counts`. `SpanCounts` has an example."""
        self._check()
        settings = self._count_settings()
        with self._passes(dataset, several=settings.threshold_percentile is not None) as passes:
            if settings.threshold_percentile is not None:
                settings = replace(settings, threshold=find_percentile(passes.histogram, settings.threshold_percentile))
            counts = passes.count(settings, self.memory_budget)
        return _checked(counts, passes.names)

    def count_text(
        self,
        texts: Any,
        lm: ByteLM | _Path | None = None,
        *,
        length: int | None = None,
        text_column: TextColumn = None,
        errors: str = "strict",
    ) -> SpanCounts:
        """Score all of a raw text, with `lm` as in `train_from_iterator`, and count its spans.

        >>> ByteSpanTrainer(show_progress=False).count_text(["one text", "", "another"]).documents
        2
        """
        self._check_call(texts, lm)
        source = as_source(texts, text_column, errors)
        source.num_rows = source.num_rows or length
        return self._count_raw(source, lm, may_sample=False)

    def _count_raw(self, source: Source, lm: ByteLM | _Path | None, *, may_sample: bool) -> SpanCounts:
        self._check()
        for name, fit in source.signals.items():
            # Giving a model for a stats dataset is how to ask for new scores.
            if lm is None or not is_signal_name(name):
                warn(
                    f"The column {name!r} looks like a signal{fit and ', with ' + fit}, but it is passed over, and the "
                    f"text is scored anew. To train on it, it needs one value for each byte of every text, and "
                    f"--signal {name} (signal= in Python, with train_from_dataset or train)."
                )
        names = self._columns(source, None)
        source = normalized(source, self._pipeline().normalize)
        if not may_sample or self.method != "pruning" or self.sample_bytes is None or isinstance(source, RaySource):
            return self._score_and_count(source, names, lm)

        # Pruning needs every word's count, but only a fair idea of its cuts.
        require_text(source.columns)
        model_signal(self.signal)
        lm, sampled = (
            None if lm is None else as_lm(lm),
            Sampled(source, self.sample_bytes, thread_count(self.num_threads)),
        )
        passes = Passes(sampled, names, thread_count(self.num_threads), self._progress, is_normalized=True)
        settings = self._count_settings()
        # Pruning would thin a larger table anyway. Other patterns keep giving what they were released with.
        is_general = settings.pre_tokenizer == "general"
        budget = max(self.memory_budget // 4, MIN_BUDGET) if is_general else self.memory_budget
        with compiling_ahead(crossfit.warm_up if lm is None and passes.threads > 1 else None):
            words = passes.count(settings, budget)
        sample = sampled.sample(int(words.entries.lengths.sum()))
        if sample is None:
            return self._score_and_count(sampled, names, lm)
        plain = copy(self)
        plain.normalizer = plain.balance_by = plain.weight_column = None
        plain.required_tokens = plain.group_weights = plain.parity_texts = None
        if lm is None:
            order = crossfit.order_for(sample) if is_general else DEFAULT_ORDER
            lm = crossfit.CrossFitLM.fit(sample, order, progress=self._progress, num_threads=passes.threads)
        stats = Scored(sample, ["text"], lm, model_signal(self.signal), passes.threads)
        scored = plain.count(InMemory.of(stats, self._progress, "Scoring a sample"))
        provenance = words.provenance | {"lm": scored.provenance["lm"], "scored_bytes": scored.bytes}
        settings = replace(words.settings, threshold=scored.threshold)
        return _checked(replace(words, settings=settings, provenance=provenance, sample=scored.entries), names)

    def _columns(self, source: Source, signal: str | None) -> StatsColumns:
        """The columns to read. Mistakes about groups show here, before the long work, as far as they can."""
        if signal is None:
            names = StatsColumns("text", None, group_column(source.columns, self.balance_by or None))
        else:
            names = StatsColumns.find(source.columns, signal, self.balance_by or None)
        if names.group is None:
            self._weights_of(())
        elif hasattr(source, "sources"):
            self._weights_of(list(source.sources))
        if not self.weight_column:
            warn_of_unused_counts(source.columns)
        return replace(names, weight=find_weight_column(source.columns, self.weight_column or None))

    def _score_and_count(self, source: Source, names: StatsColumns, lm: ByteLM | _Path | None) -> SpanCounts:
        columns, threads = names.columns, thread_count(self.num_threads)
        with scoring_plan(source, lm, self.signal, columns, threads, self._progress) as (source, model, signal):
            if not isinstance(source, RaySource):
                return self.count(Scored(source, columns, model, signal, threads))
            from .lm.cluster import score_on_ray

            return self.count(score_on_ray(source, columns, model, [signal]))

    @contextmanager
    def _passes(self, dataset: Any, several: bool) -> Iterator["Passes | RayPasses"]:
        self._check_call(dataset)
        source = as_source(dataset)
        names, provenance = self._columns(source, self.signal), source.provenance()
        is_normalized = provenance.get("normalizer") == self._pipeline().normalizer
        threads = thread_count(self.num_threads)
        passes = Passes(source, names, threads, self._progress, is_normalized, "lm" not in provenance)
        if isinstance(source, RaySource):
            from .spans.cluster import RayPasses

            yield RayPasses.over(source, passes, several)
        elif several:
            with repeatable(source, names.columns) as again:
                yield replace(passes, source=again)
        else:
            yield passes

    def train_from_counts(self, counts: SpanCounts) -> "PreTrainedTokenizerFast":
        """Build a tokenizer from counts. One count serves every size, and every method but "incremental".

        >>> from bytespan_hf.corpus.demo_text import documentation_topics
        >>> counts = ByteSpanTrainer(show_progress=False).count_text(documentation_topics())
        >>> [len(ByteSpanTrainer(size, show_progress=False).train_from_counts(counts)) for size in (1000, 2000)]
        [1000, 2000]
        """
        return _wrapper()(*self._build(counts))

    def _build(self, counts: SpanCounts) -> tuple[Tokenizer, dict[str, Any], dict[str, Any]]:
        """The tokenizer, its special tokens by role, and the record of its training."""
        self._check()
        if not isinstance(counts, SpanCounts):
            raise ByteSpanError(f"Expected SpanCounts, from count() or SpanCounts.load(), not {type(counts).__name__}.")
        if self.pre_tokenizer is not None and counts.settings.yields_to(self._count_settings()):
            counts = cut_again(counts, self._count_settings().pre_tokenizer)
        self._check_counts(counts)
        request, roles = self._request(counts.settings), self._roles()

        def tokenizer_of(tokens: list[Token]) -> Tokenizer:
            special_tokens, unknown = self._special_tokens(), roles.get("unk_token")
            return assemble([*request.base, *tokens], counts.settings, special_tokens, unknown, self._post_processor())

        def parity_tokens(tokens: list[Token]) -> np.ndarray:
            totals = self.parity_texts.count_tokens(tokenizer_of(tokens))
            return np.array([totals.get(label, 0) for label in counts.groups])

        request = replace(request, group_weights=self._weights_of(counts.groups))
        if self.parity_texts is not None:
            request = replace(request, parity_tokens=parity_tokens)
        learned = METHODS[self.method](counts, request) if request.size else Learned([], counts.threshold)
        for message in advice(learned, request, self.method, self.vocab_size):
            warn(message)
        was_all_scored = counts.sample is None and self.method == "pruning"
        if was_all_scored and isinstance(self.sample_bytes, int) and counts.bytes > self.sample_bytes:
            warn(
                f"sample_bytes={self.sample_bytes} has no effect here: it applies when one machine trains on raw text, "
                "and not to a stats dataset, to counts or on a cluster. Leave it out."
            )
        backend = tokenizer_of(learned.tokens)
        data = counts.provenance | {"documents": counts.documents, "bytes": counts.bytes}
        record: dict[str, Any] = {
            "settings": self._record(counts.settings),
            "threshold": learned.threshold,
            "data": data,
        }
        if request.group_weights or (counts.groups and not counts.settings.balance_by):
            weights = learned.group_weights or request.group_weights or [1.0] * len(counts.groups)
            record["groups"] = {label: {"weight": each} for label, each in zip(counts.groups, weights, strict=True)}
        if self.parity_texts is not None:
            totals = self.parity_texts.count_tokens(backend)
            for label, total in totals.items():
                record["groups"][label]["parity_tokens"] = total
            for message in parity_advice(totals):
                warn(message)
        return backend, roles, record

    def _check_counts(self, counts: SpanCounts) -> None:
        wanted, found = self._count_settings(), counts.settings
        wanted = replace(wanted, **{name: getattr(found, name) for name in INHERITED if getattr(self, name) is None})
        if self.balance_by is None and (self.group_weights or self.parity_texts):
            wanted = replace(wanted, balance_by=found.balance_by)
        if self.weight_column and not found.weight_column:
            raise ByteSpanError(
                f"These counts were made with no weights, but the trainer has weight_column={self.weight_column!r}. "
                "Leave it out, or count again."
            )
        for token in self._special_tokens():
            check_special_token(token, wanted)
        # Shards are counted with a given threshold, which a trainer that asks for nothing else takes over.
        if wanted.threshold_percentile == (
            TrainerSettings.threshold_percentile if found.threshold_percentile is None else found.threshold_percentile
        ):
            wanted = replace(wanted, threshold=found.threshold)
        if wanted.incremental != found.incremental:
            raise ByteSpanError(
                f"These counts were {'' if found.incremental else 'not '}made for method='incremental', which has "
                f"counts of its own kind. Count again with method={self.method!r}."
            )
        for name, ours, theirs in wanted.differences(found):
            asked = f"{name}={ours!r}"
            if name == "threshold" and ours is None:
                asked = f"threshold_percentile={self.threshold_percentile!r}"
            raise ByteSpanError(
                f"These counts were made with {name}={theirs!r}, but the trainer has {asked}. "
                f"Give the trainer {name}={theirs!r}, or count again."
            )
        if not len(counts) and (not counts.bytes or not found.incremental):
            cause = "nothing but special tokens" if counts.bytes else f"no text in its {counts.skipped:,} rows"
            if counts.bytes and found.weight_column:
                cause = "only rows whose weights round to 0"
            raise ByteSpanError(f"The corpus is empty: it has {cause}. Check the files, the split and the text column.")


def _checked(counts: SpanCounts, names: StatsColumns) -> SpanCounts:
    for message in counts.provenance.get("reading", {}).get("counting_warnings", ()):
        warn(message)
    for label in counts.provenance.get("sources", ()) if names.group == SOURCE_COLUMN else ():
        if label not in counts.groups:
            raise ByteSpanError(f"The group {label!r} has no text. Check its files, or leave it out.")
    return counts


def _describe_groups(groups: dict[str, dict[str, Any]]) -> list[str]:
    lines = []
    for label, facts in groups.items():
        tokens = f", {facts['parity_tokens']:,} tokens for the parallel text" if "parity_tokens" in facts else ""
        lines.append(f"  {printable(label)}: weight {facts['weight']:g}{tokens}")
    return ["Groups:", *lines] if lines else []


def _listed_sizes(vocab_sizes: Any) -> list[int]:
    if isinstance(vocab_sizes, str) or not isinstance(vocab_sizes, Iterable | None):
        raise ByteSpanError(f"vocab_sizes={vocab_sizes!r} cannot be used. Give a list, such as [8000, 32000].")
    return [] if vocab_sizes is None else [check_integer("vocab_sizes", size, 1) for size in vocab_sizes]


def _wrapper() -> Callable[..., "PreTrainedTokenizerFast"]:
    """Import transformers, which is slow, only now, and without its remark that torch is missing."""
    logger = logging.getLogger("transformers")
    logger.addFilter(silence := lambda record: False)
    try:
        from .tokenizer.pretrained import wrap_tokenizer
    finally:
        logger.removeFilter(silence)
    return wrap_tokenizer
