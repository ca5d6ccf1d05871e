"""Every measure, for one tokenizer or for several."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..core.errors import ByteSpanError, check_integer
from ..core.paths import PathLike
from ..core.progress import Progress
from ..corpus.fields import TextColumn, require_text
from ..corpus.inputs import Corpus, as_source, held_out_source, read_parallel_texts
from ..corpus.mixture import ParallelTexts
from ..corpus.reading import ErrorHandling
from ..corpus.source import Source
from ..tokenizer.loading import TokenizerLike, load_tokenizer
from .gold import LexicalDecisions, Segmentation, read_lexical_decisions, read_morphology
from .measures import find_language_column, measure_cognition, measure_morphology, measure_parity, measure_text
from .token_ngrams import fit_ngrams
from .vocabulary import Vocabulary

GoldPath = PathLike | None
Against = str | Mapping[str, str] | None


def evaluate(
    tokenizer: TokenizerLike,
    texts: Corpus | None = None,
    *,
    morphology: GoldPath = None,
    lexical_decision: GoldPath = None,
    parallel_texts: Corpus | None = None,
    lm_texts: Corpus | None = None,
    ngram_order: int = 2,
    baseline: TokenizerLike | Mapping[str, TokenizerLike] | None = None,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    language_column: str | None = None,
    encoding: str | None = None,
    show_progress: bool = False,
) -> dict[str, Any]:
    """Measure a tokenizer. Each input that is given adds its measures to the result.

    Args:
        tokenizer: A fast tokenizer, or its folder, its tokenizer.json or its Hub name.
        texts: Held-out text. It gives fertility, bytes_per_token and renyi_efficiency, which with a column of
            languages are also under "languages" for each. And it gives rare_share, of tokens used under ten times.
        morphology: A CSV file of gold segmentations. It gives morph_alignment, morph_coverage and boundary_f1.
        lexical_decision: A CSV file of people's lexical decisions. It gives cognitive_plausibility.
        parallel_texts: The same content in each language, as `{label: texts}` or as rows with the column of
            languages. It gives "parity": each language's tokens against the cheapest, and their Gini coefficient.
        lm_texts: Other text. It gives ngram_bits_per_byte, on `texts`, of an n-gram model of tokens fitted to it.
        ngram_order: The tokens in an n-gram of that model.
        baseline: Another tokenizer, or one by name as in `{"BPE": bpe}`. It gives its scores under "baseline", and
            under "change" the differences from it in tokens and bits, with their 95% intervals.
        text_column, errors: As in `read_files`.
        language_column: The column of languages. By default it is "language", if there is one.
        encoding: That of the two CSV files, where it is neither UTF-8 nor UTF-16.
        show_progress: True shows bars.

    Returns:
        The measures by name, as JSON values. One that has no value is None. Beside them are "vocab_size", the "corpus",
        and counts of "documents", "bytes", "tokens", "unknown_tokens" and "lossy_documents". With languages, the
        measures pool all the text, and "mean_fertility" is the plain mean over languages.

    Raises:
        ByteSpanError: If there is nothing to measure on, or an input cannot be read.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> bpe = train_baselines(["a rose is a rose"], 600)["BPE"]
    >>> scores = evaluate(bpe, ["a rose is a nose"])
    >>> scores["tokens"], scores["fertility"]
    (8, 1.6)
    """
    baselines: Mapping[str, TokenizerLike] = {}
    if baseline is not None:
        baselines = baseline if isinstance(baseline, Mapping) else {"baseline": baseline}
    if len(baselines) > 1 or "" in baselines:
        raise ByteSpanError('baseline takes one tokenizer, as in {"BPE": bpe}. To score several, use compare.')
    return compare(
        {"": tokenizer, **baselines},
        texts,
        morphology=morphology,
        lexical_decision=lexical_decision,
        parallel_texts=parallel_texts,
        lm_texts=lm_texts,
        ngram_order=ngram_order,
        against=next(iter(baselines), None),
        text_column=text_column,
        errors=errors,
        language_column=language_column,
        encoding=encoding,
        show_progress=show_progress,
    )[""]


def compare(
    tokenizers: Mapping[str, TokenizerLike],
    texts: Corpus | None = None,
    *,
    morphology: GoldPath = None,
    lexical_decision: GoldPath = None,
    parallel_texts: Corpus | None = None,
    lm_texts: Corpus | None = None,
    ngram_order: int = 2,
    against: Against = None,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    language_column: str | None = None,
    encoding: str | None = None,
    show_progress: bool = False,
) -> dict[str, dict[str, Any]]:
    """Measure several tokenizers, reading each input once.

    Args:
        tokenizers: The tokenizers by name.
        against: The name of the one that is the baseline of the others, or a dict from names to their baselines'.
        texts, morphology, lexical_decision, parallel_texts, lm_texts, ngram_order: As in `evaluate`.
        text_column, errors, language_column, encoding, show_progress: As in `evaluate`.

    Returns:
        What `evaluate` gives, for each name. `format_table` lays it out.

    Raises:
        ByteSpanError: If there is nothing to measure on, or an input cannot be read.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> results = compare(train_baselines(["a rose is a rose"], 600), ["a rose"])
    >>> {name: scores["bytes_per_token"] for name, scores in results.items()}
    {'BPE': 3.0, 'BPE-WP': 3.0}
    """
    if not isinstance(tokenizers, Mapping):
        raise ByteSpanError('compare takes tokenizers by name, as in {"mine": tokenizer, "GPT-2": "gpt2"}.')
    yardstick = Yardstick.read(
        texts,
        morphology,
        lexical_decision,
        text_column,
        language_column,
        encoding,
        lm_texts,
        ngram_order,
        errors,
        parallel_texts,
    )
    return yardstick.compare(tokenizers, against=against, show_progress=show_progress)


@dataclass(frozen=True)
class Yardstick:
    """What tokenizers are measured on. `read` checks the inputs, so that a bad one stops the job early.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> Yardstick.read(["a rose"]).compare(train_baselines(["a rose is a rose"], 600))["BPE"]["tokens"]
    2
    """

    source: Source | None
    language_column: str | None
    segmentations: list[Segmentation] | None
    decisions: LexicalDecisions | None
    lm_source: Source | None = None
    ngram_order: int = 2
    parallel: ParallelTexts | None = None

    @classmethod
    def read(
        cls,
        texts: Corpus | None,
        morphology: GoldPath = None,
        lexical_decision: GoldPath = None,
        text_column: TextColumn = None,
        language_column: str | None = None,
        encoding: str | None = None,
        lm_texts: Corpus | None = None,
        ngram_order: int = 2,
        errors: ErrorHandling = "strict",
        parallel_texts: Corpus | None = None,
    ) -> "Yardstick":
        """The arguments are those of `evaluate`."""
        ngram_order = check_integer("ngram_order", ngram_order, 1, 8)
        if lm_texts is not None and texts is None:
            raise ByteSpanError("A model fitted to lm_texts (--lm-text) needs held-out text. Give texts (--text) too.")
        if texts is None and morphology is None and lexical_decision is None and parallel_texts is None:
            raise ByteSpanError(
                "There is nothing to evaluate on. Give texts (--text), parallel_texts (--parallel), morphology "
                "(--morphology) or lexical_decision (--lexical-decision)."
            )
        source = None if texts is None else held_out_source(texts, text_column, errors)
        lm_source = None if lm_texts is None else as_source(lm_texts, text_column, errors)
        if lm_source is not None:
            require_text(lm_source.columns)
        parallel = None
        if parallel_texts is not None:
            parallel = read_parallel_texts(parallel_texts, language_column, "parallel_texts", text_column, errors)
        return cls(
            source,
            None if source is None else find_language_column(source, language_column),
            None if morphology is None else read_morphology(morphology, encoding),
            None if lexical_decision is None else read_lexical_decisions(lexical_decision, encoding),
            lm_source,
            ngram_order,
            parallel,
        )

    def compare(
        self, tokenizers: Mapping[str, TokenizerLike], *, against: Against = None, show_progress: bool = False
    ) -> dict[str, dict[str, Any]]:
        """As the function `compare`."""
        return self.measure(tokenizers, Progress.shown(show_progress), against)

    def measure(
        self, tokenizers: Mapping[str, TokenizerLike], progress: Progress, against: Against = None
    ) -> dict[str, dict[str, Any]]:
        baselines = _baseline_names(tokenizers, against)
        vocabularies = {name: Vocabulary(load_tokenizer(tokenizer)) for name, tokenizer in tokenizers.items()}
        # The gold measures are mostly Python, so they can run while the text is encoded outside the GIL.
        with ExitStack() as cleanup:
            worker = ThreadPoolExecutor(1)
            cleanup.callback(worker.shutdown, cancel_futures=True)
            on_gold = {name: worker.submit(self._measure_gold, each) for name, each in vocabularies.items()}
            on_text = self._measure_text(vocabularies, baselines, progress)
            results = {
                name: {"vocab_size": each.tokenizer.get_vocab_size(), **on_text.get(name, {}), **on_gold[name].result()}
                for name, each in vocabularies.items()
            }
        if self.parallel is not None:
            for name, each in vocabularies.items():
                results[name]["parity"] = measure_parity(self.parallel.count_tokens(each.tokenizer))
        for name, baseline in baselines.items():
            scores = {key: value for key, value in results[baseline].items() if not isinstance(value, dict)}
            results[name]["baseline"] = {"name": baseline, **scores}
        return results

    def _measure_text(
        self, vocabularies: Mapping[str, Vocabulary], baselines: Mapping[str, str], progress: Progress
    ) -> dict[str, dict[str, Any]]:
        if self.source is None:
            return {}
        models = {} if self.lm_source is None else fit_ngrams(vocabularies, self.lm_source, self.ngram_order, progress)
        results = measure_text(vocabularies, self.source, self.language_column, models, baselines, progress)
        for result in results.values():
            corpus = self.source.provenance()
            if corpus:
                result["corpus"] = corpus
            if self.lm_source is not None:
                result["ngram"] = {"order": self.ngram_order, "corpus": self.lm_source.provenance()}
        return results

    def _measure_gold(self, vocabulary: Vocabulary) -> dict[str, float | None]:
        scores: dict[str, float | None] = {}
        if self.segmentations is not None:
            scores |= measure_morphology(vocabulary, self.segmentations)
        if self.decisions is not None:
            scores |= measure_cognition(vocabulary, self.decisions)
        return scores


def _baseline_names(tokenizers: Mapping[str, TokenizerLike], against: Against) -> dict[str, str]:
    if against is None:
        return {}
    pairs = against if isinstance(against, Mapping) else dict.fromkeys(tokenizers, against)
    for name in (*pairs, *pairs.values()):
        if not isinstance(name, str) or name not in tokenizers:
            raise ByteSpanError(
                f"against (--against) takes the name of a tokenizer. Choose one of: {list(tokenizers)}."
            )
    return {name: baseline for name, baseline in pairs.items() if name != baseline}
