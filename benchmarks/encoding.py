"""`Encoder` beside gigatoken and tiktoken, which have stock BPEs of the same size. Run it on two cores.

    pip install gigatoken tiktoken
    python benchmarks/encoding.py train.parquet
    python benchmarks/encoding.py 'linux/**/*.[ch]' 'linux/**/*.rst'

Every round has new encoders, so none has met the words before. A ratio is against the fastest of the three BPEs.
"""

import argparse
import json
import random
import tempfile
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path

import awkward
import gigatoken
import pyarrow as pa
import tiktoken
from common import read_texts
from timing import describe_ratio, in_turns, median_time, timed
from tokenizers import Tokenizer

from bytespan_hf import ByteSpanTrainer, Encoder
from bytespan_hf.encoding.engine import engine_for
from bytespan_hf.evaluation.stock import STOCK_PATTERNS, stock_pre_tokenizer, train_bpe
from bytespan_hf.tokenizer.tokens import unspell

OURS = {"##": {}, "no prefix": {"continuing_subword_prefix": ""}, "superwords": {"superwords": True}}
TRAINING_BYTES = 50_000_000
SENTENCE = "The unstable molecules evaporate quickly, and nobody was there to see it."


def trained(texts, size, folder):
    """Each tokenizer's file by name. Those that the folder has are not trained again."""
    sample = texts[:: 1 + sum(map(len, texts)) // TRAINING_BYTES]
    files = {name: folder / f"{name}.json" for name in [*STOCK_PATTERNS, *OURS]}
    for name, file in files.items():
        if file.exists():
            continue
        if name in OURS:
            tokenizer = ByteSpanTrainer(size, show_progress=False, **OURS[name]).train_from_iterator(sample)
            tokenizer.backend_tokenizer.save(str(file))
        else:
            train_bpe(sample, size, stock_pre_tokenizer(name)).save(str(file))
    return files


def new_corpus_encoder(name, file, threads):
    if name in OURS:
        engine_for.cache_clear()
        return partial(Encoder(file).encode_to_arrow, num_threads=threads)
    return partial(gigatoken.Tokenizer(str(file)).encode_batch, parallel=threads > 1)


def report(title, timings, describe_time):
    peer = min((name for name in timings if name not in OURS), key=lambda name: median_time(timings[name]))
    print(f"{title}: {describe_time(median_time(timings[peer]))} with BPE ({peer})")
    for name in OURS:
        own = describe_time(median_time(timings[name]))
        print(f"  {name}: {own}, and {describe_ratio(timings[name], timings[peer])} of its time", flush=True)


def compare_on_corpus(texts, files, rounds):
    column = pa.array(texts, pa.large_string())
    for kind in ("strings", "a column"):
        for threads in (1, 2):
            timings = {name: [] for name in files}
            for turn in range(rounds):
                # Fresh memory costs more after some jobs than after others, so none may always follow the same one.
                for name, file in random.Random(turn).sample(list(files.items()), len(files)):
                    encode = new_corpus_encoder(name, file, threads)
                    encode([SENTENCE])
                    # New strings too, since gigatoken leaves its UTF-8 inside those that it has met.
                    given = column.to_pylist() if kind == "strings" else column
                    if kind == "a column" and name not in OURS:
                        given = awkward.from_arrow(column)
                    timings[name].append(timed(encode, given)._replace(result=None))
            title = f"gigatoken, {kind}, threads={threads}"
            report(title, timings, lambda seconds: f"{column.nbytes / seconds / 1e6:,.0f} MB/s")


def as_tiktoken(name, file):
    # tiktoken's own spelling of GPT-2's pattern is faster there than the usual one.
    tiktoken_gpt2 = import_module("tiktoken_ext.openai_public").r50k_pat_str
    stored = json.loads(file.read_bytes())
    ranks = {unspell(token): index for token, index in stored["model"]["vocab"].items()}
    pattern = tiktoken_gpt2 if name == "gpt2" else stored["pre_tokenizer"]["pretokenizers"][0]["pattern"]["Regex"]
    return tiktoken.Encoding(name, pat_str=pattern, mergeable_ranks=ranks, special_tokens={})


def compare_on_single_texts(texts, files, rounds):
    """Each round has other texts, since encoding one again and again would flatter a cache."""
    encoders = {name: Encoder(file) if name in OURS else as_tiktoken(name, file) for name, file in files.items()}
    documents = texts[:: max(1, len(texts) // 2000)]
    kinds = {"a sentence of 80": [text[200:280] for text in documents if len(text) >= 280]}
    kinds["a document of 4,000"] = [text[:4000] for text in documents if len(text) >= 4000]
    for kind, own in kinds.items():
        count = len(own) // (rounds + 1)
        if not count:
            continue

        def encode_some(encoder, unread, count=count):
            for _ in range(count):
                encoder.encode_ordinary(next(unread))

        timings = in_turns({name: partial(encode_some, each, iter(own)) for name, each in encoders.items()}, rounds)
        report(f"tiktoken, {kind} characters", timings, lambda seconds, count=count: f"{seconds / count * 1e6:.1f} µs")


def check_ids(texts, files):
    some = texts[:: max(1, len(texts) // 300)]
    for name in OURS:
        expected = [each.ids for each in Tokenizer.from_file(str(files[name])).encode_batch_fast(some)]
        assert Encoder(files[name]).encode_to_arrow(some).to_pylist() == expected, name
    print(f"The ids are those of `tokenizers` on all {len(some)} documents that were compared.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--vocab-size", type=int, default=32_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the tokenizers for another run")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        texts = read_texts(args.files)
        files = trained(texts, args.vocab_size, folder)
        check_ids(texts, files)
        compare_on_corpus(texts, files, args.rounds)
        compare_on_single_texts(texts, files, args.rounds)


if __name__ == "__main__":
    main()
