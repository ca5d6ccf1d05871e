"""Held-out tokens on many kinds of corpus, against the best stock BPE and against BPE with our pattern.

    python benchmarks/panel.py --english FOLDER --multilingual FOLDER --python 'LIB/**/*.py' --c 'SRC/**/*.c' \\
        --javascript 'SRC/**/*.js' --go 'SRC/**/*.go' --json 'DATA/**/*.json' --logs FILE --genome FASTA \\
        --proteins FASTA
"""

import argparse
import re
import warnings
from statistics import geometric_mean

from common import count_tokens
from panel_corpora import INPUTS, corpora

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation.stock import STOCK_PATTERNS, stock_pre_tokenizer, train_bpe

PREFIXES = {"With `##`": "##", "No prefix": ""}
SEQUENCES = ("Random DNA", "Genome", "Proteins")
USUAL_SIZE = 8000


def measure(corpus, counts, size):
    """Held-out tokens by tokenizer, the best stock pattern, and the prefix's cost if training spoke of it."""
    # BPE has no special tokens here, which gives it three more to learn.
    stock = {
        pattern: count_tokens(train_bpe(corpus.train, size, stock_pre_tokenizer(pattern)), corpus.held_out)
        for pattern in STOCK_PATTERNS
    }
    best = min(stock, key=stock.get)
    tokens = {"stock": stock[best]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name, prefix in PREFIXES.items():
            trainer = ByteSpanTrainer(size, continuing_subword_prefix=prefix, show_progress=False)
            tokens[name] = count_tokens(trainer.train_from_counts(counts[name]), corpus.held_out)
    our_cuts = counts["No prefix"].settings.pretokens.component()
    tokens["same pattern"] = count_tokens(train_bpe(corpus.train, size, our_cuts), corpus.held_out)
    said = re.search(r"prefix costs about (\S+)%", " ".join(str(warning.message) for warning in caught))
    return tokens, best, said[1] if said else "-"


def changes(cells, ours, peer):
    return ", ".join(f"{100 * (tokens[ours] / tokens[peer] - 1):+.1f}" for tokens in cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in INPUTS:
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--only", nargs="+", metavar="KIND")
    args = parser.parse_args()
    print("| Corpus | MB | Sizes | Best BPE | With `##` | No prefix | No prefix, against our pattern | Warning |")
    text_and_code = []
    for name, read in corpora(args).items():
        if args.only and name not in args.only:
            continue
        corpus, counts = read(), {}
        for label, prefix in PREFIXES.items():
            trainer = ByteSpanTrainer(continuing_subword_prefix=prefix, show_progress=False)
            counts[label] = trainer.count_text(corpus.train)
        cells, best, said = zip(*(measure(corpus, counts, size) for size in corpus.sizes), strict=True)
        for size, tokens in zip(corpus.sizes, cells, strict=True):
            if size >= USUAL_SIZE and name not in SEQUENCES:
                text_and_code.append((tokens, corpus.is_blind, size == max(corpus.sizes)))
        columns = [
            name + " (blind)" * corpus.is_blind,
            f"{counts['No prefix'].bytes / 1e6:.1f}",
            ", ".join(f"{size // 1000}k" for size in corpus.sizes),
            ", ".join(dict.fromkeys(best)),
            *(changes(cells, ours, "stock") for ours in PREFIXES),
            changes(cells, "No prefix", "same pattern"),
            ", ".join(said),
        ]
        print("|", " | ".join(columns), "|", flush=True)
    print(f"\nText and code at {USUAL_SIZE:,} tokens and above:")
    for ours, peer in [*((name, "stock") for name in PREFIXES), ("No prefix", "same pattern")]:
        cells = {
            "all": [tokens for tokens, _, _ in text_and_code],
            "blind": [tokens for tokens, is_blind, _ in text_and_code if is_blind],
            "largest size": [tokens for tokens, _, is_largest in text_and_code if is_largest],
        }
        for label, chosen in cells.items():
            ratios = [tokens[ours] / tokens[peer] for tokens in chosen]
            if ratios:
                mean, worst = geometric_mean(ratios) - 1, max(ratios) - 1
                print(f"{ours} against {peer}, {label}: geometric mean {mean:+.2%}, worst {worst:+.2%}")


if __name__ == "__main__":
    main()
