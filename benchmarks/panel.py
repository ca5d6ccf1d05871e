"""Held-out tokens against BPE under the same pattern, on many kinds of corpus, with and without the prefix.

    python benchmarks/panel.py --english FOLDER --multilingual FOLDER --python 'LIB/**/*.py' --c 'SRC/**/*.c' \\
        --json 'DATA/**/*.json' --logs FILE --genome FASTA --proteins FASTA
"""

import argparse
import re
import warnings
from statistics import geometric_mean

from common import count_tokens, train_bpe
from panel_corpora import corpora

from bytespan_hf import ByteSpanTrainer


def cell(corpus, counts, size):
    """Our tokens over BPE's, by prefix, and the cost of the prefix if training spoke of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = {
            prefix: ByteSpanTrainer(size, continuing_subword_prefix=prefix, show_progress=False).train_from_counts(each)
            for prefix, each in counts.items()
        }
    # BPE has no special tokens here, which gives it three more to learn.
    bpe = count_tokens(train_bpe(corpus.train, size, ours[""].backend_tokenizer.pre_tokenizer), corpus.held_out)
    said = re.search(r"prefix costs about (\S+)", " ".join(str(warning.message) for warning in caught))
    return {prefix: count_tokens(each, corpus.held_out) / bpe for prefix, each in ours.items()}, said and said[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("english", "multilingual", "python", "c", "json", "logs", "genome", "proteins"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--only", nargs="+", metavar="KIND")
    args = parser.parse_args()
    print("| Corpus | MB | Sizes | No prefix | With `##` | The prefix's cost | As training reported it |")
    ratios = []
    for name, read in corpora(args).items():
        if args.only and name not in args.only:
            continue
        corpus = read()
        trainers = (ByteSpanTrainer(continuing_subword_prefix=prefix, show_progress=False) for prefix in ("", "##"))
        counts = {trainer.continuing_subword_prefix: trainer.count_text(corpus.train) for trainer in trainers}
        cells, said = zip(*(cell(corpus, counts, size) for size in corpus.sizes), strict=True)
        ratios += [(each, corpus.is_blind) for each in cells]
        columns = [
            name + " (blind)" * corpus.is_blind,
            f"{counts[''].bytes / 1e6:.1f}",
            ", ".join(f"{size // 1000}k" for size in corpus.sizes),
            *(", ".join(f"{100 * (each[prefix] - 1):+.1f}" for each in cells) for prefix in counts),
            ", ".join(f"{100 * (each['##'] / each[''] - 1):.1f}" for each in cells),
            ", ".join(figure or "-" for figure in said),
        ]
        print("|", " | ".join(columns), "|", flush=True)
    for label, kinds in (("All", (False, True)), ("Blind", (True,))):
        for prefix in ("", "##"):
            if chosen := [each[prefix] for each, is_blind in ratios if is_blind in kinds]:
                mean, worst = geometric_mean(chosen) - 1, max(chosen) - 1
                print(f"{label}, prefix {prefix!r}: geometric mean {mean:+.2%}, worst {worst:+.2%}")


if __name__ == "__main__":
    main()
