"""Superwords beside two-stage BPE: tokens, morphology, encoding time, and the ends of prompts.

    python benchmarks/superwords.py FOLDER --keep DIR --sizes 16000 32000 64000 --morphology M.csv
    python benchmarks/superwords.py 'LIB/**/*.py' --keep DIR

The corpus is given as to language_models.py. DIR keeps the baselines, which are slow to train.
"""

import argparse
import random
import re
from pathlib import Path

from common import count_tokens, train_bpe
from language_models import three_parts
from timing import timed
from tokenizers import Tokenizer

from bytespan_hf import ByteSpanTrainer, evaluate
from bytespan_hf.evaluation.two_stage import across_words, second_stage

ENDINGS = {"a word": r"(?<=[^\W\d_])(?= )", "a colon": r"(?<=:)(?= )", "a line end": r"(?<=\n)(?=.)"}


def kept(path, train):
    if not path.exists():
        train().save(str(path))
    return Tokenizer.from_file(str(path))


def two_stage(texts, size):
    batches = (texts[start : start + 200] for start in range(0, len(texts), 200))
    tokenizer = Tokenizer(second_stage(train_bpe(texts, size * 2 // 3), batches, size))
    tokenizer.pre_tokenizer = across_words()
    return tokenizer


def prompts_that_differ(tokenizer, texts, ending):
    """The share of prompts whose ids are not those of the whole text, and the same without their last one and two."""
    places = [(text[:1000], match.start()) for text in texts for match in re.finditer(ending, text[:900])]
    places = random.Random(0).sample(places, min(len(places), 2000))
    wholes, prompts = (
        tokenizer.encode_batch_fast([text[: end if cut else None] for text, end in places]) for cut in (0, 1)
    )
    pairs = [(whole.ids, prompt.ids) for whole, prompt in zip(wholes, prompts, strict=True)]
    shares = (
        sum(whole[: len(ids) - back] != ids[: len(ids) - back] for whole, ids in pairs if len(ids) > back)
        for back in (0, 1, 2)
    )
    return ", ".join(f"{count / len(pairs):.1%}" for count in shares) + f" of {len(pairs):,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus")
    parser.add_argument("--keep", type=Path, required=True)
    parser.add_argument("--sizes", type=int, nargs="+", default=[32_000])
    parser.add_argument("--morphology")
    args = parser.parse_args()
    args.keep.mkdir(parents=True, exist_ok=True)
    texts, _, held_out = three_parts(args.corpus)
    for size in args.sizes:
        ours = ByteSpanTrainer(size, superwords=True, show_progress=False).train_from_iterator(texts).backend_tokenizer
        other = kept(args.keep / f"two-stage-{size}.json", lambda size=size: two_stage(texts, size))
        tokens, _, seconds = timed(count_tokens, ours, held_out)
        theirs = count_tokens(other, held_out)
        print(f"{size:,}: {tokens / theirs - 1:+.2%} tokens against two-stage BPE", flush=True)
        if args.morphology:
            print(
                "  Boundary F1:",
                *(f"{evaluate(each, morphology=args.morphology)['boundary_f1']:.3f}" for each in (ours, other)),
            )
        if size == 32_000:
            plain = kept(args.keep / "bpe.json", lambda: train_bpe(texts, 32_000))
            bpe, _, bpe_seconds = timed(count_tokens, plain, held_out)
            print(f"  {tokens / bpe - 1:+.2%} against BPE, in {seconds / bpe_seconds:.2f} of its CPU time to encode")
            for name, ending in ENDINGS.items():
                print(f"  Prompts that stop after {name}:", prompts_that_differ(ours, held_out, ending), flush=True)


if __name__ == "__main__":
    main()
