"""ByteSpanTrainer, which joins the stages. Its public methods come first, and then the steps of training in order."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from tokenizers import Tokenizer
from typing_extensions import Unpack

from .core.errors import ByteSpanError, check_integer, empty_corpus, warn
from .core.inputs import note_output, protect, protect_artifact
from .core.kernel_cache import compiling_ahead
from .core.libraries import quiet_transformers, require_extra
from .core.output import claimed_folder, plural, printable
from .core.parallel import ending_threads
from .core.paths import PathLike, Paths
from .corpus import Corpus, CorpusLike, ErrorHandling, ReadOptions, TextColumn, as_corpus, repeatable
from .corpus.corpus import group_column, grouped, in_memory, normalized
from .corpus.fields import find_column, is_signal_name, require_text
from .corpus.files.reader import OpenFiles, open_files
from .corpus.objects import USUAL_SPLIT
from .corpus.sections import cut
from .lm import crossfit
from .lm.base import ByteLM
from .lm.crossfit import CrossFitLM, Sampler
from .lm.loading import as_lm
from .lm.signals import model_signal, scored
from .settings import TrainerSettings, explains_wrong_arguments
from .spans.budget import MIN_BUDGET
from .spans.counting import Passes
from .spans.counts import CountSettings, SpanCounts, add_counts, as_group, cut_again, load_counts
from .spans.forbidden import with_gaps
from .spans.signal import StatsColumns
from .spans.threshold import find_percentile
from .spans.weights import find_weight_column, warn_of_unused_counts
from .tokenizer.assembly import assemble
from .tokenizer.chat import chat_template_for
from .tokenizer.saving import TOKENIZER_FILES, save_tokenizer_files
from .tokenizer.tokens import Token, spelling
from .vocab import METHODS, pruning
from .vocab.advice import advice, check_documents, describe_protection, parity_advice, warnings_about_forbidden
from .vocab.request import Learned, VocabRequest
from .vocab.required import check_promises, warnings_about_overlaps

if TYPE_CHECKING:
    from .pretrained import ByteSpanTokenizer

# Files, or the files of each group by its label.
Files = Paths | Mapping[str, Paths]
Model = ByteLM | PathLike | None


class _Trained(NamedTuple):
    backend: Tokenizer
    # The special tokens by role, as transformers takes them.
    roles: dict[str, Any]
    # The settings, the threshold, the data and the groups, for the card.
    facts: dict[str, Any]
    chat_template: str | None


class ByteSpanTrainer(TrainerSettings):
    """Learns a vocabulary from the runs of bytes that a language model finds predictable.

    Every setting is also an attribute. The first ten are those of `BpeTrainer`, in its order.

    Args:
        vocab_size: The exact size, with byte tokens and special tokens included. Too little text gives fewer, and a
            warning.
        min_frequency: The fewest times that a learned token must occur. Unset: 20 for "incremental", else 1.
        show_progress: False prints nothing.
        progress_format: "indicatif" for bars, "json" for lines on stderr, or "silent".
        special_tokens: Strings or `AddedToken`s, which take ids 0, 1, ... Usual names, such as "[PAD]", get their
            roles. Their text in the corpus is not learned from.
        limit_alphabet: Must be None: all 256 bytes are always kept.
        initial_alphabet: Characters that are guaranteed tokens of their own. Those of `ByteLevel.alphabet()` stand
            for bytes, and change nothing.
        continuing_subword_prefix: Marks a token that continues a pre-token. None or "" marks nothing.
        end_of_word_suffix: Must be None: WordPiece has no such mark.
        max_token_length: In bytes, without the prefix.
        signal: The column with one value for each byte, in any letter case, or the signal to ask of a model.
        constraint: "global", "monotonic" or "combined". Unset: "global" for "incremental", else "combined".
        method: "pruning" (ours), or the paper's "frequency", "incremental" or "seeding".
        threshold: Values below it count as predictable. The incremental method starts from it.
        threshold_percentile: Without a `threshold`, take this percentile of the finite, non-zero values.
        margin: How far the signal may rise within a span, under the monotonic and combined constraints.
        seed_fraction: The share of the vocabulary, byte tokens included, that "seeding" fills by frequency.
        boundary_weight: For "pruning": how much good cuts count beside few tokens. At 0, only the tokens count.
        lexicon_weight: For "pruning", from 0 to 1: how much a second opinion on the cuts counts beside the signal. It
            comes from the strings that recur as units. Give 0 to compare signals.
        sample_bytes: For "pruning" on raw text: how much of it is scored. All of it is counted. "auto" takes
            6 to 20 MB, by how varied its words are. None scores everything, as the `count` methods and clusters do.
        required_tokens: Strings, as they stand in text (" kinase"), that become ordinary tokens within `vocab_size`.
            Or the `Path` of a file of them, or an earlier tokenizer of ours, whose tokens then keep their ids.
        added_tokens: Strings or `AddedToken`s, such as tool markers, which take the last ids within `vocab_size`. A
            string is not special, so decoding always keeps it. Their text in the corpus is not learned from.
        reserved_tokens: So many special tokens follow those, from "<|reserved_0|>" on.
        forbidden: Regular expressions, for Python's `re`. Text that matches, before or after normalizing, is left out
            of the counts, and no learned token contains a match.
        min_documents: Unset, "pruning" learns no string that only one document holds, unless that document is a large
            part of the corpus. 1 turns that off. From 2 up, so many documents must use each learned token, which takes
            more passes over the text. A document is a row or a plain file, and copies of one count once.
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
        chat_template: Jinja text, a file that holds it, or "chatml". That preset marks the replies, knows tool calls,
            and adds the special tokens "<|im_start|>" and "<|im_end|>". The latter becomes the EOS.
        trim_offsets: Offsets leave out a token's leading space, which whole-word masking needs.
        add_prefix_space: Open each text with a space, unless it has one. Decoding keeps that space.
        num_threads: Unset: one for each core. The result does not depend on it.
        memory_budget: Bytes for the count table and the method's working arrays.
        pad_token, unk_token, bos_token, eos_token, sep_token, cls_token, mask_token: Gives a token that role, and adds
            it to the special tokens if need be.

    Raises:
        ByteSpanError: If a setting is not known, or cannot be used with the others.

    >>> from bytespan_hf.corpus.demo_text import documentation_topics
    >>> trainer = ByteSpanTrainer(vocab_size=2000, show_progress=False)
    >>> tokenizer = trainer.train_from_iterator(documentation_topics())
    >>> tokenizer.decode(tokenizer.encode("### Any text, 任何文本"))
    '### Any text, 任何文本'
    """

    __init__ = explains_wrong_arguments(TrainerSettings.__init__)

    @ending_threads()
    def train_from_dataset(self, dataset: CorpusLike) -> "ByteSpanTokenizer":
        """Train on a stats dataset, which has text and a column with one value of the signal for each of its bytes.

        To compare signals, give the trainer `lexicon_weight=0`, which leaves the signal alone in charge of the cuts.

        Args:
            dataset: A Dataset, an IterableDataset, an Arrow table or a Ray dataset. Of a DatasetDict, only the "train"
                split is read.

        Returns:
            A `PreTrainedTokenizerFast`, which is saved and pushed with a card.

        Raises:
            ByteSpanError: If the signal is missing, or does not fit the text.

        >>> from datasets import Dataset
        >>> stats = Dataset.from_dict({"text": ["undo"], "surprisal": [[5, 2, 4, 3]]})
        >>> trainer = ByteSpanTrainer(773, method="frequency", constraint="monotonic", show_progress=False)
        >>> trainer.train_from_dataset(stats).tokenize("undo")
        ['un', '##do']
        """
        with ExitStack() as training:
            return self.train_from_counts(self._count(self._open(dataset), None, False, training))

    @ending_threads()
    def train_from_iterator(
        self,
        texts: CorpusLike | None = None,
        lm: ByteLM | PathLike | None = None,
        *,
        length: int | None = None,
        iterator: CorpusLike | None = None,
        text_column: TextColumn = None,
        errors: ErrorHandling = "strict",
    ) -> "ByteSpanTokenizer":
        """Train on raw text, which is scored on the way.

        Args:
            texts: Strings or rows, singly or in batches, a dataset, or a pandas or polars frame. With a dict such as
                `{"web": pages, "code": files}`, the sources are groups.
            lm: A model, or a folder or Hub name for `load_lm`. Without one, two n-gram models are each fitted on half
                of the text, or of its sample, and score the other half.
            length: The number of texts. It is accepted for `BpeTrainer`'s sake.
            iterator: `BpeTrainer`'s name for `texts`.
            text_column, errors: As in `read_files`.

        Returns:
            A `PreTrainedTokenizerFast`, which is saved and pushed with a card.

        Raises:
            ByteSpanError: If there is no text, or it is damaged, or it is not clear which field holds it.

        >>> from bytespan_hf.corpus.demo_text import documentation_topics
        >>> trainer = ByteSpanTrainer(vocab_size=1000, show_progress=False)
        >>> len(trainer.train_from_iterator(documentation_topics()))
        1000
        """
        if (texts is None) == (iterator is None):
            raise ByteSpanError("Give the texts once: as the first argument, as texts= or as iterator=.")
        corpus = self._open(iterator if texts is None else texts, lm, text_column, errors)
        with ExitStack() as training:
            return self.train_from_counts(self._count(corpus, lm, True, training))

    @ending_threads()
    def train(
        self,
        files: Files,
        lm: ByteLM | PathLike | None = None,
        *,
        ray_address: str | None = None,
        **options: Unpack[ReadOptions],
    ) -> "ByteSpanTokenizer":
        """Train on files of raw text, of a stats dataset or of counts.

        Args:
            files: What `read_files` takes. With a dict such as `{"web": "crawl/", "code": "src/"}`, the sources are
                groups.
            lm: As in `train_from_iterator`. Without it, a signal that the files hold is used.
            ray_address: A running Ray cluster, which then reads and counts the files.
            **options: As in `read_files`.

        Returns:
            A `PreTrainedTokenizerFast`, which is saved and pushed with a card.

        Raises:
            ByteSpanError: If the files cannot be read, or hold no text.

        >>> from pathlib import Path
        >>> from bytespan_hf.corpus.demo_text import documentation_topics
        >>> _ = Path("corpus.txt").write_text("\\n".join(documentation_topics()), encoding="utf-8")
        >>> len(ByteSpanTrainer(vocab_size=1000, show_progress=False).train("corpus.txt"))
        1000
        """
        with ExitStack() as training:
            return self.train_from_counts(self._count_files(files, options, lm, ray_address, training))

    @ending_threads()
    def train_to_folder(
        self,
        files: Files,
        output: PathLike,
        lm: ByteLM | PathLike | None = None,
        *,
        vocab_sizes: Sequence[int] = (),
        ray_address: str | None = None,
        **options: Unpack[ReadOptions],
    ) -> str:
        """`train` and `save_pretrained` in one, without importing transformers, which is slow.

        Args:
            output: The folder for the tokenizer.
            vocab_sizes: Sizes in place of `vocab_size`. With several, one pass gives a folder `output/SIZE` for each.
            files, lm, ray_address, **options: As in `train`.

        Returns:
            A summary of what was read and saved, to print.

        Raises:
            ByteSpanError: As `train` does, and before any work if the folder cannot be written.

        >>> _ = Path("corpus.txt").write_text("one café, two cafés", encoding="utf-8")
        >>> trainer = ByteSpanTrainer(262, continuing_subword_prefix="", show_progress=False)
        >>> print(trainer.train_to_folder("corpus.txt", "out").splitlines()[-1])
        Saved 262 tokens (pruning method) to out
        """
        sizes = _distinct_sizes(vocab_sizes) or [self.vocab_size]
        folders = [Path(output, str(size)) for size in sizes] if len(sizes) > 1 else [Path(output)]
        trainers = [self._at_size(size) for size in sizes]
        with ExitStack() as training:
            for folder in folders:
                training.enter_context(claimed_folder(folder, TOKENIZER_FILES))
            note_output(output)
            if self._required_from:
                protect(self._required_from)
                protect_artifact(self._required_from)
            counts = trainers[-1]._count_files(files, options, lm, ray_address, training)
            lines = counts.describe_reading()
            for folder, trainer in zip(folders, trainers, strict=True):
                trained, protection = trainer._learn(counts)
                save_tokenizer_files(folder, *trained)
                size = trained.backend.get_vocab_size()
                lines += [line for line in protection if line not in lines]
                lines += _describe_groups(trained.facts.get("groups", {}))
                lines.append(f"Saved {size:,} tokens ({self.method} method) to {printable(str(folder))}")
        return "\n".join(lines)

    @ending_threads()
    def train_from_counts(self, counts: SpanCounts) -> "ByteSpanTokenizer":
        """Build a tokenizer from counts. One count serves every size and weight, and every method but "incremental".

        Args:
            counts: Counts that were made with this trainer's settings. Where `pre_tokenizer`, `max_digits` or
                `normalizer` is unset here, it is taken from them.

        Returns:
            A `PreTrainedTokenizerFast`, which is saved and pushed with a card.

        Raises:
            ByteSpanError: If the counts are empty, or were made with other settings.

        >>> from bytespan_hf.corpus.demo_text import documentation_topics
        >>> counts = ByteSpanTrainer(show_progress=False).count_text(documentation_topics())
        >>> [len(ByteSpanTrainer(size, show_progress=False).train_from_counts(counts)) for size in (1000, 2000)]
        [1000, 2000]
        """
        trained, protection = self._learn(counts)
        self._progress.say("\n".join(protection))
        with quiet_transformers():
            from .pretrained import wrap_tokenizer
        return wrap_tokenizer(ByteSpanTrainer, *trained)

    @ending_threads()
    def count(self, dataset: CorpusLike) -> SpanCounts:
        """Count the spans of a stats dataset. `SpanCounts` has an example.

        Args:
            dataset: As in `train_from_dataset`.

        Returns:
            Counts that can be saved, added to others, and given to `train_from_counts`.

        Raises:
            ByteSpanError: If the signal is missing, or does not fit the text.
        """
        return self._count(self._open(dataset), None, False, None)

    @ending_threads()
    def count_text(
        self,
        texts: CorpusLike,
        lm: ByteLM | PathLike | None = None,
        *,
        length: int | None = None,
        text_column: TextColumn = None,
        errors: ErrorHandling = "strict",
    ) -> SpanCounts:
        """Score all of a raw text, and count its spans.

        Args:
            texts, lm, length, text_column, errors: As in `train_from_iterator`.

        Returns:
            Counts that can be saved, added to others, and given to `train_from_counts`.

        Raises:
            ByteSpanError: If the text is damaged, or it is not clear which field holds it.

        >>> ByteSpanTrainer(show_progress=False).count_text(["one text", "", "another"]).documents
        2
        """
        return self._count(self._open(texts, lm, text_column, errors), lm, True, None)

    @ending_threads()
    def count_files(
        self,
        files: Files,
        lm: ByteLM | PathLike | None = None,
        *,
        ray_address: str | None = None,
        **options: Unpack[ReadOptions],
    ) -> SpanCounts:
        """Count what `train` would, scoring all of a raw text, or add up files of counts.

        Args:
            files, lm, ray_address, **options: As in `train`.

        Returns:
            Counts that can be saved, added to others, and given to `train_from_counts`.

        Raises:
            ByteSpanError: If the files cannot be read, or are counts that were made with different settings.
        """
        return self._count_files(files, options, lm, ray_address, None)

    @ending_threads()
    def find_threshold(self, dataset: CorpusLike) -> float:
        """Find the threshold of a stats dataset. Shards that are counted apart must all be given the same one.

        Args:
            dataset: As in `train_from_dataset`.

        Returns:
            The `threshold_percentile` of the signal's finite, non-zero values.

        Raises:
            ByteSpanError: If the signal is missing, or does not fit the text.

        >>> from datasets import Dataset
        >>> stats = Dataset.from_dict({"text": ["undo"], "surprisal": [[5, 2, 4, 3]]})
        >>> ByteSpanTrainer(show_progress=False).find_threshold(stats)
        3.0
        """
        corpus = self._open(dataset)
        with self._passes(corpus, self._columns(corpus, is_raw=False), self._count_settings(), several=True) as passes:
            return find_percentile(passes.histogram, self.threshold_percentile)

    def _at_size(self, vocab_size: int) -> "ByteSpanTrainer":
        trainer = copy(self)
        trainer.vocab_size = vocab_size
        trainer._prepare()
        return trainer

    # Step 1: open the input. If a vocabulary is to follow, `training` holds whatever must stay open until then.

    def _open(self, data: object, lm: object = None, text_column: TextColumn = None, errors: str = "strict") -> Corpus:
        self._prepare(data, lm)
        return as_corpus(data, text_column, errors)

    def _count_files(
        self, files: Files, options: ReadOptions, lm: Model, ray_address: str | None, training: ExitStack | None
    ) -> SpanCounts:
        self._prepare(files, lm)
        self._check_options(options)
        found = {label: open_files(paths, True, **options) for label, paths in _paths_by_label(files).items()}
        if any(each.counts for each in found.values()):
            return _add_counts_files(found, {"lm": lm, "ray_address": ray_address, **options})
        with ExitStack() as counting:
            corpora = {label: each.corpus(self._threads) for label, each in found.items()}
            if ray_address is not None:
                require_extra("ray", "ray")
                from .core.cluster import connected
                from .corpus.cluster import of_files

                corpora = {label: of_files(each) for label, each in found.items()}
                (training or counting).enter_context(connected(ray_address, self.show_progress))
            corpus = grouped(corpora) if isinstance(files, Mapping) else corpora[""]
            # One that has a signal, but not ours, is then refused. It is never scored anew in silence.
            has_signal = any(is_signal_name(name) and name in corpus.columns for name in corpus.signals)
            has_signal |= not is_signal_name(self.signal) and find_column(self.signal, corpus.columns) is not None
            return self._count(corpus, lm, lm is not None or not has_signal, training)

    def _columns(self, corpus: Corpus, is_raw: bool) -> StatsColumns:
        """Mistakes about groups and weights show here, before the long work, as far as they can."""
        if is_raw:
            require_text(corpus.columns)
            columns = StatsColumns("text", None, group_column(corpus.columns, self.balance_by or None))
        else:
            columns = StatsColumns.find(corpus.columns, self.signal, self.balance_by or None)
        if columns.group is None or corpus.groups:
            self._weights_of(corpus.groups)
        if not self.weight_column:
            warn_of_unused_counts(corpus.columns)
        return replace(columns, weight=find_weight_column(corpus.columns, self.weight_column or None))

    def _count(self, corpus: Corpus, lm: Model, is_raw: bool, training: ExitStack | None) -> SpanCounts:
        """Steps 2 and 3."""
        if is_raw:
            _warn_of_unused_signals(corpus, has_lm=lm is not None)
        columns = self._columns(corpus, is_raw)
        if self.forbidden and self.normalizer is not None and not is_raw:
            warn(
                "This text was normalized before it was scored, so forbidden (--forbid) sees only the normalized text. "
                "Write the patterns for that, or train on the raw text."
            )
        model = None if lm is None else as_lm(lm)
        documents_using = None
        if training is not None and self._min_documents > 1:
            # That takes passes of its own, while the vocabulary is learned.
            corpus = training.enter_context(_kept(corpus, columns))
            # The signal is needed only to tell whether the ids of the authors' datasets are the text.
            names = replace(columns, signal=None) if columns.content == "text" else columns
            documents_using = self._passes_over(corpus, names).documents_using
        # On a first run, pruning's kernels are compiled on another core meanwhile.
        is_pruning = training is not None and self.method == "pruning"
        with compiling_ahead(pruning.warm_up if is_pruning and self._threads > 1 else None):
            if not is_raw:
                counts = self._count_stats(corpus, columns, self._count_settings())
            elif is_pruning and self.sample_bytes is not None and corpus.blocks is None:
                counts = self._score_a_sample(self._prepared(corpus), columns, model)
            else:
                counts = self._score_all(self._prepared(corpus), columns, model)
        for message in counts.origin.reading.get("counting_warnings", ()):
            warn(message)
        for label in set(corpus.groups) - set(counts.groups):
            raise ByteSpanError(f"The group {label!r} has no text. Check its files, or leave it out.")
        return replace(counts, documents_using=documents_using)

    # Step 2: give raw text a signal.

    def _prepared(self, corpus: Corpus) -> Corpus:
        model_signal(self.signal)
        normalize = self._pipeline().normalize
        return normalized(with_gaps(cut(corpus), self._forbidden if normalize else ()), normalize)

    def _score_all(self, corpus: Corpus, columns: StatsColumns, lm: ByteLM | None) -> SpanCounts:
        signal = model_signal(self.signal)
        # Fitting a model takes a pass of its own.
        with repeatable(corpus, columns.columns) if lm is None else nullcontext(corpus) as corpus:
            lm = lm or CrossFitLM.fit(corpus, progress=self._progress, num_threads=self._threads)
            if corpus.blocks is None:
                stats = scored(corpus, columns.columns, lm, signal, self._threads)
            else:
                from .lm.cluster import score_on_ray

                stats = score_on_ray(corpus, columns.columns, lm, [signal]).bytespan_corpus
            return self._count_stats(stats, replace(columns, signal=signal), self._count_settings())

    def _score_a_sample(self, corpus: Corpus, columns: StatsColumns, lm: ByteLM | None) -> SpanCounts:
        """Pruning needs every word's count, but only a fair idea of its cuts."""
        settings, signal, threads = self._count_settings(), model_signal(self.signal), self._threads
        sampler = Sampler(corpus, self.sample_bytes or "auto", threads)
        # Pruning would thin a larger table anyway.
        budget = max(self.memory_budget // 4, MIN_BUDGET)
        with compiling_ahead(crossfit.warm_up if lm is None and threads > 1 else None):
            words = replace(self._passes_over(sampler.corpus, columns), is_normalized=True).count(settings, budget)
        distinct_bytes = int(words.entries.lengths.sum())
        whole = sampler.whole(distinct_bytes)
        if whole is not None:
            return self._score_all(whole, columns, lm)

        sample, parts = sampler.sample(distinct_bytes), []
        lm = lm or CrossFitLM.fit(sample, crossfit.order_for(sample), progress=self._progress, num_threads=threads)
        stats = scored(sample, ["text"], lm, signal, threads)
        with self._progress.stage("Scoring a sample", stats.size) as advance:
            for rows in stats.read():
                parts.append(rows)
                advance(rows.input_bytes)
        # The sample is normalized already, and has neither groups nor weights.
        plain = replace(settings, normalizer=None, balance_by=None, weight_column=None)
        cuts = self._count_stats(in_memory(parts, stats.origin(), stats.columns), StatsColumns("text", signal), plain)
        return replace(
            words,
            settings=replace(words.settings, threshold=cuts.threshold),
            origin=replace(words.origin, lm=lm.describe(), scored_bytes=cuts.bytes),
            sample=cuts.kept.words,
        )

    # Step 3: find the threshold, and count the spans.

    def _count_stats(self, corpus: Corpus, columns: StatsColumns, settings: CountSettings) -> SpanCounts:
        percentile = settings.threshold_percentile
        with self._passes(corpus, columns, settings, several=percentile is not None) as passes:
            if percentile is not None:
                settings = replace(settings, threshold=find_percentile(passes.histogram, percentile))
            return passes.count(settings, self.memory_budget)

    @contextmanager
    def _passes(
        self, corpus: Corpus, columns: StatsColumns, settings: CountSettings, several: bool
    ) -> Iterator[Passes]:
        origin = corpus.origin()
        with _kept(corpus, columns) if several else nullcontext(corpus) as corpus:
            passes = self._passes_over(corpus, columns)
            yield replace(passes, is_normalized=origin.normalizer == settings.normalizer, is_foreign=origin.lm is None)

    def _passes_over(self, corpus: Corpus, columns: StatsColumns) -> Passes:
        if corpus.blocks is None:
            return Passes(corpus, columns, self._threads, self._progress, forbidden=self._forbidden)
        from .spans.cluster import RayPasses

        return RayPasses(corpus, columns, self._threads, self._progress, forbidden=self._forbidden)

    # Step 4: learn the vocabulary, and assemble the tokenizer.

    def _learn(self, counts: SpanCounts) -> tuple[_Trained, list[str]]:
        """It also gives the lines that say which text was protected."""
        self._prepare()
        counts = self._usable(counts)
        request = self._request(counts.settings, counts.origin)
        request = replace(request, group_weights=self._weights_of(counts.groups))
        roles = self._roles()

        def tokenizer_with(learned: list[Token]) -> Tokenizer:
            ids = self._ids([*request.base, *learned])
            unknown = roles.get("unk_token")
            return assemble(ids, counts.settings, self._named_tokens(), unknown, self._post_processor(ids))

        def parity_tokens(learned: list[Token]) -> np.ndarray:
            totals = self._parity_tokens(tokenizer_with(learned))
            return np.array([totals.get(label, 0) for label in counts.groups])

        def documents_using(learned: list[Token]) -> np.ndarray:
            assert counts.documents_using is not None
            ids = self._ids([*request.base, *learned])
            left_out = [
                label for label, weight in zip(counts.groups, request.group_weights, strict=False) if not weight
            ]
            documents = counts.documents_using(
                tokenizer_with(learned).to_str(), len(ids), left_out, request.min_documents
            )
            return documents[[ids[spelling(token, self._prefix)] for token in learned]]

        request = replace(request, documents_using=documents_using)
        if self.parity_texts is not None:
            request = replace(request, parity_tokens=parity_tokens)
        learned = METHODS[self.method](counts, request) if request.size else Learned([], counts.threshold)
        backend = tokenizer_with(learned.tokens)
        check_promises(backend, self.required_tokens)

        parity = self._parity_tokens(backend)
        for message in [
            *advice(learned, counts, request, self.method, self.vocab_size),
            *parity_advice(parity),
            *warnings_about_forbidden(counts, self._forbidden),
            *warnings_about_overlaps(backend, self.required_tokens),
        ]:
            warn(message)
        facts = {
            "settings": self._as_json(counts.settings),
            "threshold": learned.threshold,
            "data": counts.origin.as_json() | {"documents": counts.documents, "bytes": counts.bytes},
        }
        if request.is_protected or request.min_documents > 1:
            share = counts.exemptions.protected_share if request.is_protected else 1.0
            facts["privacy"] = {"min_documents": max(request.min_documents, 2), "protected_share": share}
        groups = _facts_about_groups(counts, request, learned, parity)
        chat_template = chat_template_for(str(self.chat_template), backend) if self.chat_template else None
        trained = _Trained(backend, roles, facts | ({"groups": groups} if groups else {}), chat_template)
        return trained, describe_protection(counts, request)

    def _usable(self, counts: SpanCounts) -> SpanCounts:
        """The counts, cut again if an earlier default pattern was asked for. Refuses those that do not fit."""
        if not isinstance(counts, SpanCounts):
            raise ByteSpanError(f"Expected SpanCounts, from count() or SpanCounts.load(), not {type(counts).__name__}.")
        wanted = self._count_settings()
        if self.pre_tokenizer is not None and counts.settings.yields_to(wanted):
            counts = cut_again(counts, wanted.pre_tokenizer)
        self._check_counted_alike(counts.settings)

        if not len(counts):
            if not counts.bytes:
                raise empty_corpus(cause=f"it has no text in its {plural(counts.skipped, 'row')}")
            if not counts.settings.incremental:
                is_weighted = counts.settings.weight_column
                others = "special tokens and forbidden text" if counts.settings.forbidden else "special tokens"
                content = "only rows whose weights round to 0" if is_weighted else f"nothing but {others}"
                raise empty_corpus(cause=f"it has {content}")
        if self._min_documents > 1:
            check_documents(counts, self._min_documents)
        was_all_scored = counts.sample is None and self.method == "pruning"
        if was_all_scored and isinstance(self.sample_bytes, int) and counts.bytes > self.sample_bytes:
            warn(
                f"sample_bytes={self.sample_bytes} has no effect here: it applies when one machine trains on raw text, "
                "and not to a stats dataset, to counts or on a cluster. Leave it out."
            )
        return counts


def _distinct_sizes(vocab_sizes: Iterable[int] | None) -> list[int]:
    if isinstance(vocab_sizes, str) or not isinstance(vocab_sizes, Iterable | None):
        raise ByteSpanError(f"vocab_sizes={vocab_sizes!r} cannot be used. Give a list, such as [8000, 32000].")
    sizes = [] if vocab_sizes is None else vocab_sizes
    return list(dict.fromkeys(check_integer("vocab_sizes", size, 1) for size in sizes))


def _paths_by_label(files: Files) -> dict[str, Paths]:
    """Without groups, the one label is empty."""
    if not isinstance(files, Mapping):
        return {"": files}
    if not files or any(USUAL_SPLIT.fullmatch(str(label)) for label in files):
        raise ByteSpanError(
            f"A dict of files gives the groups to train on, and {list(files)} does not look like their labels. "
            "Give the training files alone, or choose other labels."
        )
    return {str(label): paths for label, paths in files.items()}


def _add_counts_files(found: dict[str, OpenFiles], options: dict[str, Any]) -> SpanCounts:
    for label in (label for label, each in found.items() if not each.counts):
        raise ByteSpanError(f"The group {label!r} is text, unlike the others. Count it first.")
    if options["lm"] is not None:
        raise ByteSpanError("lm (--lm) scores raw text, and these files are counts. Leave it out.")
    for name, value in options.items():
        if name not in ("exclude", "split") and value not in (None, "strict"):
            warn(f"{name}={value!r} has no effect on files of counts. Leave it out.")
    loaded = ((label, load_counts(file)) for label, each in found.items() for file in each.counts)
    return add_counts(as_group(counts, label) if label else counts for label, counts in loaded)


def _kept(corpus: Corpus, columns: StatsColumns) -> AbstractContextManager[Corpus]:
    """The corpus for several passes. A stream is copied, and text is scored only once."""
    if corpus.blocks is None:
        return repeatable(corpus, columns.columns)
    from .corpus.cluster import materialized

    return nullcontext(materialized(corpus, columns.columns))


def _warn_of_unused_signals(source: Corpus, has_lm: bool) -> None:
    for name, fit in source.signals.items():
        # Giving a model for a stats dataset is how to ask for new scores.
        if not (has_lm and is_signal_name(name)):
            warn(
                f"The column {name!r} looks like a signal{fit and ', with ' + fit}, but it is passed over, and the "
                "text is scored anew. To train on it, it needs one value for each byte of every text, and "
                f"signal={name!r} (--signal {name}) with train_from_dataset or train."
            )


def _facts_about_groups(
    counts: SpanCounts, request: VocabRequest, learned: Learned, parity: dict[str, int]
) -> dict[str, dict[str, float]]:
    """Nothing for a column of labels with equal weights, of which there may be thousands."""
    if counts.settings.balance_by and not request.group_weights:
        return {}
    weights = learned.group_weights or request.group_weights or [1.0] * len(counts.groups)
    groups = {label: {"weight": weight} for label, weight in zip(counts.groups, weights, strict=True)}
    for label, tokens in parity.items():
        groups[label]["parity_tokens"] = tokens
    return groups


def _describe_groups(groups: dict[str, dict[str, Any]]) -> list[str]:
    lines = []
    for label, facts in groups.items():
        tokens = f", {facts['parity_tokens']:,} tokens for the parallel text" if "parity_tokens" in facts else ""
        lines.append(f"  {printable(label)}: weight {facts['weight']:g}{tokens}")
    return ["Groups:", *lines] if lines else []
