"""Every measure, for one tokenizer or for several."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..core.errors import ByteSpanError
from ..core.progress import Progress
from ..tokenizer.loading import load_tokenizer
from .cognition import measure_cognition
from .distribution import find_language_column, measure_text
from .documents import held_out_source
from .gold import LexicalDecisions, Segmentation, read_lexical_decisions, read_morphology
from .morphology import measure_morphology
from .vocabulary import Vocabulary

GoldPath = str | os.PathLike[str] | None


def evaluate(
    tokenizer: Any,
    texts: Any = None,
    *,
    morphology: GoldPath = None,
    lexical_decision: GoldPath = None,
    text_column: str | None = None,
    language_column: str | None = None,
    encoding: str | None = None,
    show_progress: bool = False,
) -> dict[str, Any]:
    """Score a fast tokenizer, given as an object, a folder, a tokenizer.json or a Hub name.

    Each input adds its measures to the result, and a measure that has no value is None:

    - `texts` (strings or a Dataset): fertility, bytes_per_token and renyi_efficiency. With a "language" column, or
      the one that `language_column` names, the same for each language under "languages".
    - `morphology` (a CSV file): morph_alignment, morph_coverage and boundary_f1.
    - `lexical_decision` (a CSV file): cognitive_plausibility.

    `encoding` is that of the two files, where it is not UTF-8 or UTF-16.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> bpe = train_baselines(["a rose is a rose"], 600)["BPE"]
    >>> scores = evaluate(bpe, ["a rose is a nose"])
    >>> scores["tokens"], scores["fertility"]
    (8, 1.6)
    """
    return compare(
        {"": tokenizer},
        texts,
        morphology=morphology,
        lexical_decision=lexical_decision,
        text_column=text_column,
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
    text_column: str | None = None,
    language_column: str | None = None,
    encoding: str | None = None,
    show_progress: bool = False,
) -> dict[str, dict[str, Any]]:
    """`evaluate` for several named tokenizers, reading each input once.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> results = compare(train_baselines(["a rose is a rose"], 600), ["a rose"])
    >>> {name: scores["bytes_per_token"] for name, scores in results.items()}
    {'BPE': 3.0, 'BPE-WP': 3.0}
    """
    if not isinstance(tokenizers, Mapping):
        raise ByteSpanError('compare takes tokenizers by name, as in {"mine": tokenizer, "GPT-2": "gpt2"}.')
    yardstick = Yardstick.read(texts, morphology, lexical_decision, text_column, language_column, encoding)
    return yardstick.measure(tokenizers, Progress.shown(show_progress))


@dataclass(frozen=True)
class Yardstick:
    """What tokenizers are measured on. Making one checks the inputs, so that a bad one stops the job early."""

    source: Any
    language_column: str | None
    segmentations: list[Segmentation] | None
    decisions: LexicalDecisions | None

    @classmethod
    def read(
        cls,
        texts: Any,
        morphology: GoldPath = None,
        lexical_decision: GoldPath = None,
        text_column: str | None = None,
        language_column: str | None = None,
        encoding: str | None = None,
    ) -> "Yardstick":
        if texts is None and morphology is None and lexical_decision is None:
            raise ByteSpanError(
                "There is nothing to evaluate on. Give texts (--text), morphology (--morphology) "
                "or lexical_decision (--lexical-decision)."
            )
        source = None if texts is None else held_out_source(texts, text_column)
        return cls(
            source,
            None if source is None else find_language_column(source, language_column),
            None if morphology is None else read_morphology(morphology, encoding),
            None if lexical_decision is None else read_lexical_decisions(lexical_decision, encoding),
        )

    def measure(self, tokenizers: Mapping[str, Any], progress: Progress) -> dict[str, dict[str, Any]]:
        vocabularies = {name: Vocabulary(load_tokenizer(tokenizer)) for name, tokenizer in tokenizers.items()}
        # The gold measures are mostly Python, so they can run while the text is encoded outside the GIL.
        with ExitStack() as cleanup:
            worker = ThreadPoolExecutor(1)
            cleanup.callback(worker.shutdown, cancel_futures=True)
            on_gold = {name: worker.submit(self._measure_gold, each) for name, each in vocabularies.items()}
            on_text = {}
            if self.source is not None:
                on_text = measure_text(vocabularies, self.source, self.language_column, progress)
            return {
                name: {"vocab_size": each.tokenizer.get_vocab_size(), **on_text.get(name, {}), **on_gold[name].result()}
                for name, each in vocabularies.items()
            }

    def _measure_gold(self, vocabulary: Vocabulary) -> dict[str, float | None]:
        scores: dict[str, float | None] = {}
        if self.segmentations is not None:
            scores |= measure_morphology(vocabulary, self.segmentations)
        if self.decisions is not None:
            scores |= measure_cognition(vocabulary, self.decisions)
        return scores
