"""NgramLM."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...cards import write_model_card
from ...core.errors import check_integer
from ...core.limits import MAX_NGRAM_ORDER
from ...core.output import atomic_folder
from ...core.parallel import ending_threads, run_all, slices, thread_count
from ...core.paths import PathLike
from ...core.progress import Progress
from ...core.storage import damaged, load_arrays, save_arrays
from ...corpus import CorpusLike, ErrorHandling, as_corpus
from ...corpus.fields import TextColumn
from ..base import ByteLM, Signals
from .excerpts import EXCERPT_BYTES, Excerpts, sample_excerpts
from .fitting import count_ngrams, smooth
from .trie import WORDS, fault_in, signal_by_node, walk

FORMAT_VERSION = 1
DEFAULT_ORDER = 10
DEFAULT_MAX_BYTES = 64_000_000
_FORMAT = "n-gram model"
_WEIGHTS = "model.safetensors"
# Ordinary text makes about 0.6 n-grams a byte at order 10. Past this, the longest are left out.
_MAX_NODES_PER_BYTE = 2
_EXCERPTS_PER_JOB = 256


class NgramLM(ByteLM):
    """A smoothed model of each byte given the `order - 1` before it.

    >>> from bytespan_hf import load_lm
    >>> lm = NgramLM.fit(["the cat sat", "the cat ran"], show_progress=False)
    >>> bool(lm.score("the cat").sum() < lm.score("tac eht").sum())
    True
    >>> lm.save_pretrained("ngram")
    >>> load_lm("ngram").order
    10
    """

    def __init__(self, nodes: np.ndarray, order: int, facts: dict[str, Any]) -> None:
        """Use `fit` or `load_lm`."""
        self.order = order
        self._nodes, self._facts = nodes, facts
        self._by_node: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"NgramLM(order={self.order}, ngrams={self.describe()['ngrams']})"

    @classmethod
    @ending_threads()
    def fit(
        cls,
        texts: CorpusLike,
        *,
        order: int = DEFAULT_ORDER,
        max_bytes: int = DEFAULT_MAX_BYTES,
        text_column: TextColumn = None,
        errors: ErrorHandling = "strict",
        show_progress: bool = True,
        num_threads: int | None = None,
    ) -> "NgramLM":
        """Fit a model, in one pass over the text. It needs about 20 bytes of memory for each byte that it uses.

        Args:
            texts: Strings, a dataset, or what `read_files` returns.
            order: The length of the longest n-grams, in bytes. Above 10, fitting is slower, and the longest are left
                out if there are over two for each byte of `max_bytes`.
            max_bytes: Of a larger corpus, a sample of this size is used. It is chosen by content and not by row order.
            text_column, errors: As in `read_files`.
            show_progress: False prints nothing.
            num_threads: By default, one for each core. The result does not depend on it.

        Returns:
            The model.

        Raises:
            ByteSpanError: If there is no text, or it is damaged.
        """
        order = check_integer("order", order, 1, MAX_NGRAM_ORDER)
        max_bytes = check_integer("max_bytes", max_bytes, EXCERPT_BYTES, 1_000_000_000)
        source = as_corpus(texts, text_column, errors)
        threads = thread_count(num_threads)
        progress = Progress.shown(show_progress)
        excerpts = sample_excerpts(source, max_bytes, threads, progress)
        return cls._fit_excerpts(excerpts, order, max_bytes, source.origin().as_json(), threads, progress)

    @classmethod
    def _fit_excerpts(
        cls, excerpts: Excerpts, order: int, max_bytes: int, origin: dict[str, Any], threads: int, progress: Progress
    ) -> "NgramLM":
        max_nodes = max(_MAX_NODES_PER_BYTE * max_bytes, 1 << 20)
        with progress.stage("Fitting n-grams", 4, "steps") as advance:
            nodes, levels = count_ngrams(excerpts.marked(order), order, max_nodes, threads, advance)
            smooth(nodes, levels, excerpts.documents, threads)
            advance(1)
        origin = {key: value for key, value in origin.items() if key != "lm"}
        return cls(nodes, len(levels) - 2, {"data": origin | {"documents": excerpts.documents, "bytes": excerpts.size}})

    def concurrent_calls(self, threads: int) -> int:
        return threads

    def _score(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str], threads: int | None) -> Signals:
        return score_excerpts([(self, Excerpts.cut(data, offsets))], signals, threads)

    def _signal_by_node(self, signal: str) -> np.ndarray:
        if signal not in self._by_node:
            self._by_node[signal] = signal_by_node(self._nodes, signal)
        return self._by_node[signal]

    def describe(self) -> dict[str, Any]:
        size = {"order": self.order, "ngrams": len(self._nodes) // WORDS - 2}
        return {"kind": "ngram", **size, "smoothing": "interpolated Kneser-Ney", **self._facts}

    def fingerprint(self) -> str:
        return hashlib.sha256(self._nodes.data).hexdigest()

    def save_pretrained(self, folder: PathLike) -> None:
        config = {"model_type": "bytespan_ngram", "format_version": FORMAT_VERSION, "order": self.order}
        with atomic_folder(folder) as staged:
            header = {"order": self.order, "facts": self._facts}
            save_arrays(staged / _WEIGHTS, _FORMAT, FORMAT_VERSION, header, {"nodes": self._nodes})
            (staged / "config.json").write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")
            write_model_card(staged, self.describe(), destination=folder)

    @classmethod
    def from_folder(cls, folder: PathLike) -> "NgramLM":
        """Read what `save_pretrained` wrote. `load_lm` does this for a folder or a Hub name."""
        path = Path(folder, _WEIGHTS)
        header, arrays = load_arrays(path, _FORMAT, FORMAT_VERSION, {"nodes": np.uint32})
        order, facts = header.get("order"), header.get("facts")
        if not isinstance(order, int) or not 1 <= order <= MAX_NGRAM_ORDER or not isinstance(facts, dict):
            raise damaged(path, "its settings are impossible")
        fault = fault_in(arrays["nodes"])
        if fault:
            raise damaged(path, fault)
        return cls(arrays["nodes"], order, facts)


def score_excerpts(shares: list[tuple[NgramLM, Excerpts]], signals: Sequence[str], threads: int | None) -> Signals:
    """Score data whose excerpts are shared out among models."""
    size = len(shares[0][1].data)
    others = {signal: np.empty(size, np.float32) for signal in signals if signal != "surprisal"}
    probabilities = np.empty(size, np.float32)
    for model, excerpts in shares:
        contexts = np.zeros(size if others else 0, np.uint32)
        jobs = [
            (model._nodes, model.order, excerpts.take(part), probabilities, contexts)
            for part in slices(0, len(excerpts), _EXCERPTS_PER_JOB)
        ]
        run_all(lambda job: walk(*job), jobs, min(thread_count(threads), len(jobs)) or 1)
        if others:
            is_mine = excerpts.mask()
            for signal, values in others.items():
                np.copyto(values, model._signal_by_node(signal)[contexts], where=is_mine)
    surprisal = np.abs(np.log(probabilities, out=probabilities), out=probabilities)
    return {signal: others.get(signal, surprisal) for signal in signals}
