"""Every measure, for one tokenizer or for several."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..core.errors import ByteSpanError, check_integer
from ..core.progress import Progress
from ..corpus.fields import TextColumn, require_text
from ..corpus.groups import ParallelTexts
from ..corpus.inputs import as_source, read_parallel_texts
from ..tokenizer.loading import load_tokenizer
from .cognition import measure_cognition
from .distribution import find_language_column, measure_text
from .documents import held_out_source
from .gold import LexicalDecisions, Segmentation, read_lexical_decisions, read_morphology
from .morphology import measure_morphology
from .parity import measure_parity
from .token_ngrams import fit_ngrams
from .vocabulary import Vocabulary

GoldPath = str | os.PathLike[str] | None
Against = str | Mapping[str, str] | None


def evaluate(
    tokenizer: Any,
    texts: Any = None,
    *,
    morphology: GoldPath = None,
    lexical_decision: GoldPath = None,
    parallel_texts: Any = None,
    lm_texts: Any = None,
    ngram_order: int = 2,
    baseline: Any = None,
    text_column: TextColumn = None,
    errors: str = "strict",
    language_column: str | None = None,
    encoding: str | None = None,
    show_progress: bool = False,
) -> dict[str, Any]:
    """Score a fast tokenizer, given as an object, a folder, a tokenizer.json or a Hub name.

    Each input adds its measures to the result, and a measure that has no value is None:

    - `texts` (strings or a Dataset): fertility, bytes_per_token and renyi_efficiency. With a "language" column, or
      the one that `language_column` names, the same for each language under "languages".
    - `lm_texts` (other text): ngram_bits_per_byte, on `texts`, of a model of `ngram_order` tokens fitted to it.
    - `parallel_texts` (the same content in each language, as `{label: texts}` or as rows with that column): under
      "parity", each language's tokens against the cheapest, and their Gini coefficient.
    - `morphology` (a CSV file): morph_alignment, morph_coverage and boundary_f1.
    - `lexical_decision` (a CSV file): cognitive_plausibility.
    - `baseline` (a tokenizer, or one by name as in `{"BPE": bpe}`): its scores under "baseline", and under "change"
      the differences from it in tokens and bits, with their 95% intervals.

    `encoding` is that of the two files, where it is not UTF-8 or UTF-16. `text_column` and `errors` are as in
    `read_files`.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> bpe = train_baselines(["a rose is a rose"], 600)["BPE"]
    >>> scores = evaluate(bpe, ["a rose is a nose"])
    >>> scores["tokens"], scores["fertility"]
    (8, 1.6)
    """
    baselines = {} if baseline is None else baseline if isinstance(baseline, Mapping) else {"baseline": baseline}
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
    tokenizers: Mapping[str, Any],
    texts: Any = None,
    *,
    morphology: GoldPath = None,
    lexical_decision: GoldPath = None,
    parallel_texts: Any = None,
    lm_texts: Any = None,
    ngram_order: int = 2,
    against: Against = None,
    text_column: TextColumn = None,
    errors: str = "strict",
    language_column: str | None = None,
    encoding: str | None = None,
    show_progress: bool = False,
) -> dict[str, dict[str, Any]]:
    """`evaluate` for several named tokenizers, reading each input once.

    `against` names the one that is the baseline of the others, or maps names to those of their baselines.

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
    """What tokenizers are measured on. Making one checks the inputs, so that a bad one stops the job early.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> Yardstick.read(["a rose"]).compare(train_baselines(["a rose is a rose"], 600))["BPE"]["tokens"]
    2
    """

    source: Any
    language_column: str | None
    segmentations: list[Segmentation] | None
    decisions: LexicalDecisions | None
    lm_source: Any = None
    ngram_order: int = 2
    parallel: ParallelTexts | None = None

    @classmethod
    def read(
        cls,
        texts: Any,
        morphology: GoldPath = None,
        lexical_decision: GoldPath = None,
        text_column: TextColumn = None,
        language_column: str | None = None,
        encoding: str | None = None,
        lm_texts: Any = None,
        ngram_order: int = 2,
        errors: str = "strict",
        parallel_texts: Any = None,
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
        self, tokenizers: Mapping[str, Any], *, against: Against = None, show_progress: bool = False
    ) -> dict[str, dict[str, Any]]:
        """As the function `compare`."""
        return self.measure(tokenizers, Progress.shown(show_progress), against)

    def measure(
        self, tokenizers: Mapping[str, Any], progress: Progress, against: Against = None
    ) -> dict[str, dict[str, Any]]:
        baselines = _baseline_names(tokenizers, against)
        vocabularies = {name: Vocabulary(load_tokenizer(tokenizer)) for name, tokenizer in tokenizers.items()}
        # The gold measures are mostly Python, so they can run while the text is encoded outside the GIL.
        with ExitStack() as cleanup:
            worker = ThreadPoolExecutor(1)
            cleanup.callback(worker.shutdown, cancel_futures=True)
            on_gold = {name: worker.submit(self._measure_gold, each) for name, each in vocabularies.items()}
            on_text = {} if self.source is None else self._measure_text(vocabularies, baselines, progress)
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
        models = {} if self.lm_source is None else fit_ngrams(vocabularies, self.lm_source, self.ngram_order, progress)
        results = measure_text(vocabularies, self.source, self.language_column, models, baselines, progress)
        for result in results.values():
            if corpus := self.source.provenance():
                result["corpus"] = corpus
            if models:
                result["ngram"] = {"order": self.ngram_order, "corpus": self.lm_source.provenance()}
        return results

    def _measure_gold(self, vocabulary: Vocabulary) -> dict[str, float | None]:
        scores: dict[str, float | None] = {}
        if self.segmentations is not None:
            scores |= measure_morphology(vocabulary, self.segmentations)
        if self.decisions is not None:
            scores |= measure_cognition(vocabulary, self.decisions)
        return scores


def _baseline_names(tokenizers: Mapping[str, Any], against: Against) -> dict[str, str]:
    pairs = against if isinstance(against, Mapping) else {} if against is None else dict.fromkeys(tokenizers, against)
    for name in (*pairs, *pairs.values()):
        if not isinstance(name, str) or name not in tokenizers:
            raise ByteSpanError(
                f"against (--against) takes the name of a tokenizer. Choose one of: {list(tokenizers)}."
            )
    return {name: baseline for name, baseline in pairs.items() if name != baseline}
