"""Every measure, for one tokenizer or for several."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypedDict

from typing_extensions import Unpack

from ..core.errors import ByteSpanError, check_choice, check_integer
from ..core.paths import PathLike
from ..core.progress import Progress
from ..corpus import CorpusLike, ErrorHandling, TextColumn
from ..tokenizer.loading import TokenizerLike
from ..vocab.parallel import read_parallel_texts
from .gold import read_lexical_decisions, read_morphology
from .measures import find_language_column, measure_cognition, measure_morphology, measure_parity, measure_text
from .texts import open_texts
from .token_ngrams import fit_ngrams
from .vocabulary import Vocabulary

Against = str | Mapping[str, str] | None
Scores = dict[str, Any]


class Inputs(TypedDict, total=False):
    morphology: PathLike | None
    lexical_decision: PathLike | None
    parallel_texts: CorpusLike | None
    lm_texts: CorpusLike | None
    ngram_order: int
    text_column: TextColumn
    errors: ErrorHandling
    language_column: str | None
    encoding: str | None


def evaluate(
    tokenizer: TokenizerLike,
    texts: CorpusLike | None = None,
    *,
    baseline: TokenizerLike | Mapping[str, TokenizerLike] | None = None,
    show_progress: bool = False,
    **options: Unpack[Inputs],
) -> Scores:
    """Measure a tokenizer. Each input that is given adds its measures to the result.

    Args:
        tokenizer: A fast tokenizer, or its folder, its tokenizer.json or its Hub name.
        texts: Held-out text. It gives fertility, bytes_per_token and renyi_efficiency, which with a column of
            languages are also under "languages" for each. And it gives rare_share, of tokens used under ten times.
        baseline: Another tokenizer, or one by name as in `{"BPE": bpe}`. It gives its scores under "baseline", and
            under "change" the differences from it in tokens and bits, with their 95% intervals.
        show_progress: True shows bars.
        **options: The keywords below.
        morphology: A CSV file of gold segmentations. It gives morph_alignment, morph_coverage and boundary_f1.
        lexical_decision: A CSV file of people's lexical decisions. It gives cognitive_plausibility.
        parallel_texts: The same content in each language, as `{label: texts}` or as rows with the column of
            languages. It gives "parity": each language's tokens against the cheapest, and their Gini coefficient.
        lm_texts: Other text. It gives ngram_bits_per_byte, on `texts`, of an n-gram model of tokens fitted to it.
        ngram_order: The tokens in an n-gram of that model. By default, 2.
        text_column, errors: As in `read_files`.
        language_column: The column of languages. By default it is "language", if there is one.
        encoding: That of the two CSV files, where it is neither UTF-8 nor UTF-16.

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
    against = next(iter(baselines), None)
    return compare({"": tokenizer, **baselines}, texts, against=against, show_progress=show_progress, **options)[""]


def compare(
    tokenizers: Mapping[str, TokenizerLike],
    texts: CorpusLike | None = None,
    *,
    against: Against = None,
    show_progress: bool = False,
    **options: Unpack[Inputs],
) -> dict[str, Scores]:
    """Measure several tokenizers, reading each input once.

    Args:
        tokenizers: The tokenizers by name.
        against: The name of the one that is the baseline of the others, or a dict from names to their baselines'.
        texts, show_progress, **options: As in `evaluate`.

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
    return Yardstick.read(texts, **options).compare(tokenizers, against=against, show_progress=show_progress)


class Yardstick:
    """What tokenizers are measured on. `read` checks the inputs, so that a bad one stops the job early.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> Yardstick.read(["a rose"]).compare(train_baselines(["a rose is a rose"], 600))["BPE"]["tokens"]
    2
    """

    def __init__(self, texts: CorpusLike | None, options: Inputs) -> None:
        for name in options:
            check_choice("option", name, Inputs.__annotations__)
        morphology, decisions = options.get("morphology"), options.get("lexical_decision")
        lm_texts, parallel = options.get("lm_texts"), options.get("parallel_texts")
        column, encoding = options.get("language_column"), options.get("encoding")
        reading = options.get("text_column"), options.get("errors", "strict")
        self.ngram_order = check_integer("ngram_order", options.get("ngram_order", 2), 1, 8)
        if lm_texts is not None and texts is None:
            raise ByteSpanError("A model fitted to lm_texts (--lm-text) needs held-out text. Give texts (--text) too.")
        if texts is None and morphology is None and decisions is None and parallel is None:
            raise ByteSpanError(
                "There is nothing to evaluate on. Give texts (--text), parallel_texts (--parallel), morphology "
                "(--morphology) or lexical_decision (--lexical-decision)."
            )
        self.source = None if texts is None else open_texts(texts, *reading, held_out=True)
        self.lm_source = None if lm_texts is None else open_texts(lm_texts, *reading)
        self.parallel = None if parallel is None else read_parallel_texts(parallel, column, "parallel_texts", *reading)
        self.language_column = None if self.source is None else find_language_column(self.source, column)
        self.segmentations = None if morphology is None else read_morphology(morphology, encoding)
        self.decisions = None if decisions is None else read_lexical_decisions(decisions, encoding)

    @classmethod
    def read(cls, texts: CorpusLike | None, **options: Unpack[Inputs]) -> "Yardstick":
        """The arguments are those of `evaluate`."""
        return cls(texts, options)

    def compare(
        self, tokenizers: Mapping[str, TokenizerLike], *, against: Against = None, show_progress: bool = False
    ) -> dict[str, Scores]:
        """As the function `compare`."""
        baselines = _baseline_names(tokenizers, against)
        vocabularies = {name: Vocabulary(tokenizer) for name, tokenizer in tokenizers.items()}
        # The gold measures are mostly Python, so they can run while the text is encoded outside the GIL.
        worker = ThreadPoolExecutor(1)
        try:
            on_gold = worker.map(self._measure_gold, vocabularies.values())
            on_text = self._measure_text(vocabularies, baselines, Progress.shown(show_progress))
            results = {}
            for (name, vocabulary), gold in zip(vocabularies.items(), on_gold, strict=True):
                results[name] = {"vocab_size": vocabulary.size, **on_text.get(name, {}), **gold}
                if self.parallel is not None:
                    results[name]["parity"] = measure_parity(self.parallel.count_tokens(vocabulary.tokenizer))
        finally:
            worker.shutdown(cancel_futures=True)
        for name, baseline in baselines.items():
            scores = {key: value for key, value in results[baseline].items() if not isinstance(value, dict)}
            results[name]["baseline"] = {"name": baseline, **scores}
        return results

    def _measure_text(
        self, vocabularies: Mapping[str, Vocabulary], baselines: Mapping[str, str], progress: Progress
    ) -> dict[str, Scores]:
        if self.source is None:
            return {}
        models = {} if self.lm_source is None else fit_ngrams(vocabularies, self.lm_source, self.ngram_order, progress)
        results = measure_text(vocabularies, self.source, self.language_column, models, baselines, progress)
        for result in results.values():
            if corpus := self.source.origin().as_json():
                result["corpus"] = corpus
            if self.lm_source is not None:
                result["ngram"] = {"order": self.ngram_order, "corpus": self.lm_source.origin().as_json()}
        return results

    def _measure_gold(self, vocabulary: Vocabulary) -> Scores:
        scores = {} if self.segmentations is None else measure_morphology(vocabulary, self.segmentations)
        return scores if self.decisions is None else scores | measure_cognition(vocabulary, self.decisions)


def _baseline_names(tokenizers: Mapping[str, TokenizerLike], against: Against) -> dict[str, str]:
    if against is None:
        return {}
    pairs = against if isinstance(against, Mapping) else dict.fromkeys(tokenizers, against)
    for name in (*pairs, *pairs.values()):
        if not isinstance(name, str) or name not in tokenizers:
            raise ByteSpanError(f"against (--against) takes a tokenizer's name. Choose one of: {list(tokenizers)}.")
    return {name: baseline for name, baseline in pairs.items() if name != baseline}
