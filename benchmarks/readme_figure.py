"""The picture in the README: each byte's surprisal in one sentence, and the spans that it leads to.

python benchmarks/readme_figure.py lm.parquet docs/figures/surprisal.png
"""

import sys

import numpy as np
from common import read_texts
from matplotlib.figure import Figure

from bytespan_hf import NgramLM, segment

SENTENCE = "The molecules were unstable, so we started rebuilding them."
BAR_COLORS = ("#3b6ea5", "#d98e2b")
BOX_COLORS = ("#cfe0f3", "#f6ddb8")


def main(corpus, output):
    values = NgramLM.fit(read_texts(corpus), show_progress=False).score(SENTENCE)
    spans = segment(SENTENCE, values, "combined", float(np.percentile(values, 30)))

    figure = Figure(figsize=(10, 2.2), layout="constrained")
    axes = figure.subplots()
    top = values.max()
    start = 0
    for index, span in enumerate(spans):
        end = start + len(span)
        axes.bar(np.arange(start, end) + 0.5, values[start:end], 0.7, color=BAR_COLORS[index % 2])
        axes.barh(-0.14 * top, len(span) - 0.14, 0.18 * top, start + 0.07, color=BOX_COLORS[index % 2])
        start = end
    for place, letter in enumerate(SENTENCE):
        axes.text(place + 0.5, -0.14 * top, letter, ha="center", va="center", family="monospace", size=13)
    axes.set(xticks=[], yticks=range(0, int(top) + 1, 2), xlim=(-0.3, len(SENTENCE)), ylabel="Surprisal (nats)")
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
