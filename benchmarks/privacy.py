"""What the rule on single documents costs: held-out tokens and boundary F1, against `min_documents=1`.

It takes the arguments of panel.py, and `--morphology M.csv`. For time and memory, run whole_command.py with
`--against='--min-documents 1'`.
"""

import argparse
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import pyarrow.parquet as pq
from common import count_tokens, read_texts
from panel_corpora import INPUTS, SMALL, USUAL, Corpus, corpora, dealt, first, rows_of

from bytespan_hf import ByteSpanTrainer, evaluate

PREFIXES = {"With `##`": "##", "No prefix": ""}
USUAL_SIZE = 8000


def few_documents(paths):
    """The kinds of corpus in which nearly every string is in one document. Rows of words are in the panel too."""
    english = dealt(rows_of(paths.english), 2, (), False)
    words = [f" {word}" for text in english.train for word in text.split()]

    def languages():
        rows = pq.read_table(Path(paths.multilingual, "train.parquet")).to_pylist()
        names = sorted({row["language"] for row in rows})
        files = ["\n".join(row["text"] for row in rows if row["language"] == name) for name in names]
        return Corpus(files, first(read_texts(Path(paths.multilingual, "lm.parquet"))[::4], 5), USUAL, False)

    counted = [{"text": word, "count": count} for word, count in Counter(words).items()]
    return {
        "One book": lambda: Corpus(["\n".join(english.train)], english.held_out, SMALL, False),
        "A file for each language": languages,
        "A list of words": lambda: Corpus(sorted(set(words)), english.held_out, SMALL, False),
        "Word counts": lambda: Corpus(counted, english.held_out, SMALL, False),
    }


def compare(corpus, prefix):
    """For each size, the ratio of held-out tokens and the size that the default reached."""
    weight = "count" if isinstance(corpus.train[0], dict) else None
    trainer = partial(ByteSpanTrainer, continuing_subword_prefix=prefix, weight_column=weight, show_progress=False)
    counts = trainer().count_text(corpus.train)
    for size in corpus.sizes:
        ours, without = (trainer(size, min_documents=least).train_from_counts(counts) for least in (None, 1))
        yield size, count_tokens(ours, corpus.held_out) / count_tokens(without, corpus.held_out), len(ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in (*INPUTS, "morphology"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--only", nargs="+", metavar="KIND")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    panel, ratios = corpora(args), {label: [] for label in PREFIXES}
    print("| Corpus |", " | ".join(PREFIXES), "|")
    for name, read in (panel | few_documents(args)).items():
        if args.only and name not in args.only:
            continue
        corpus, columns = read(), []
        for label, prefix in PREFIXES.items():
            cells = []
            for size, ratio, reached in compare(corpus, prefix):
                cells.append(f"{100 * (ratio - 1):+.2f}" + (f" ({reached:,} tokens)" if reached < size else ""))
                if name in panel and size >= USUAL_SIZE:
                    ratios[label].append(ratio)
            columns.append(", ".join(cells))
        print(f"| {name} |", " | ".join(columns), "|", flush=True)
    for label, own in ratios.items():
        print(f"{label}, the panel from {USUAL_SIZE:,}: mean {geometric_mean(own) - 1:+.2%}, worst {max(own) - 1:+.2%}")

    texts = read_texts(Path(args.english, "train.parquet"))
    for size in () if args.only else (16_000, 32_000):
        for least in (None, 1):
            tokenizer = ByteSpanTrainer(size, min_documents=least, show_progress=False).train_from_iterator(texts)
            score = evaluate(tokenizer, texts[:10], morphology=args.morphology)["boundary_f1"]
            print(f"English boundary F1 at {size:,} with min_documents={least}: {score:.4f}")


if __name__ == "__main__":
    main()
