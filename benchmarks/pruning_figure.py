"""The figure of the pruning method: how surely its two opinions cut some words, above those of BPE and of pruning.

python benchmarks/pruning_figure.py train.parquet docs/figures/pruning.png
"""

import sys
from itertools import accumulate, pairwise

from common import read_texts, train_bpe
from matplotlib.figure import Figure

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.vocab.pruning import matching_for
from bytespan_hf.vocab.pruning.words import SHARE_UNIT, weighted_words

WORDS = (" unhappiness", " rebuilding", " carelessly", " molecular", " disagreements")
SIZE = 8000


def main(corpus, output):
    texts = read_texts(corpus)[::4]
    trainer = ByteSpanTrainer(SIZE, continuing_subword_prefix="", show_progress=False)
    counts = trainer.count_text(texts)
    ours = trainer.train_from_counts(counts).backend_tokenizer
    request = trainer._request(counts.settings)
    words, _ = weighted_words(counts, request)
    tokenizers = {"BPE": train_bpe(texts, SIZE, ours.pre_tokenizer), "Pruning": ours}
    shares = matching_for(words, request).prices.shares
    starts = dict(zip(words.text.strings().to_pylist(), words.text.starts, strict=True))

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    axes, left = figure.subplots(), 0
    for word in (word for word in WORDS if word.encode() in starts):
        start = starts[word.encode()]
        axes.bar(
            range(left + 2, left + len(word)), shares[start + 2 : start + len(word)] / SHARE_UNIT, 0.45, color="#3b6ea5"
        )
        for row, tokenizer in enumerate(tokenizers.values()):
            y, edges = -0.3 - 0.35 * row, [0, *accumulate(map(len, tokenizer.encode(word).tokens))]
            for index, (first, last) in enumerate(pairwise(edges)):
                first = max(first, 1)
                axes.barh(y, last - first - 0.16, 0.28, left + first + 0.08, color=("#cfe0f3", "#f6ddb8")[index % 2])
            for place, letter in enumerate(word):
                axes.text(left + place + 0.5, y, letter, ha="center", va="center", family="monospace")
        left += len(word) + 1
    axes.set_yticks([1, 0.5, 0, -0.3, -0.65], ["1", "Sureness  0.5", "0", *tokenizers])
    axes.set(xticks=[], xlim=(0, left), ylim=(-0.85, 1.05))
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
