"""How often a prompt stops inside a token of its whole text, and how many tokens lone words need.

python benchmarks/prompt_ends.py FOLDER 'LIB/**/*.py'
"""

import argparse
import re
import warnings

from common import count_tokens
from language_models import three_parts

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation.stock import STOCK_PATTERNS, stock_pre_tokenizer, train_bpe

OURS = {"Default": {}, "No prefix": {"continuing_subword_prefix": ""}, "Superwords": {"superwords": True}}
# A prompt stops at the end of each match.
STOPS = {
    "Before a line that is not blank": re.compile(r"\n(?=[^\S\n]*\S)"),
    "After a bracket, dot or quote that a word follows": re.compile(r'["(.\[](?=\w)'),
    "After one that anything else follows": re.compile(r'["(.\[](?=\W)'),
    "After a word": re.compile(r"[^\W\d_](?=[\s(,.])"),
}
LONE = {"Tokens for a lone word": re.compile(r"[^\W\d_]+"), "For a lone identifier": re.compile(r"[^\W\d]\w*")}


def share_inside_a_token(stop, texts, encodings):
    inside = total = 0
    for text, encoding in zip(texts, encodings, strict=True):
        token_ends = {end for _, end in encoding.offsets}
        for match in stop.finditer(text):
            inside += match.end() not in token_ends
            total += 1
    return inside / total


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpora", nargs="+", help="as in language_models.py")
    parser.add_argument("--vocab-size", type=int, default=8000)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for corpus in args.corpora:
        training, _, held_out = three_parts(corpus)
        held_out = held_out[:500]
        tokenizers = {}
        for pattern in STOCK_PATTERNS:
            tokenizers[f"BPE, {pattern}"] = train_bpe(training, args.vocab_size, stock_pre_tokenizer(pattern))
        for name, settings in OURS.items():
            trainer = ByteSpanTrainer(args.vocab_size, show_progress=False, **settings)
            tokenizers[name] = trainer.train_from_iterator(training).backend_tokenizer
        lone = [kind.findall(" ".join(held_out))[::10] for kind in LONE.values()]
        print("|", " | ".join([corpus, *STOPS, *LONE]), "|")
        for name, tokenizer in tokenizers.items():
            encodings = tokenizer.encode_batch(held_out)
            cells = [f"{share_inside_a_token(stop, held_out, encodings):.1%}" for stop in STOPS.values()]
            cells += [f"{count_tokens(tokenizer, words) / len(words):.2f}" for words in lone]
            print("|", " | ".join([name, *cells]), "|")


if __name__ == "__main__":
    main()
