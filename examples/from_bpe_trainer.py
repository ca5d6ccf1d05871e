"""Move a BpeTrainer script over to ByteSpan: the same job before and after, and the two results side by side.

    python examples/from_bpe_trainer.py [TEXT_FILE]

The trainer's arguments stay as they are. What changes is who trains: `tokenizer.train(files, trainer)` takes only the
trainers of `tokenizers`, so ours trains by itself, and returns a finished transformers tokenizer. Its
`backend_tokenizer` is the `tokenizers.Tokenizer` that the rest of the script knows. With no file it uses the
library that comes with Python.
"""

import argparse
import tempfile
from pathlib import Path

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from tokenizers.trainers import BpeTrainer

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.corpus.demo_text import python_library
from bytespan_hf.evaluation import compare, format_table


def before(files, vocab_size):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = BpeTrainer(
        vocab_size=vocab_size,
        min_frequency=2,
        special_tokens=["<pad>", "</s>", "<unk>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
    )
    tokenizer.train(files, trainer)
    return tokenizer


def after(files, vocab_size):
    trainer = ByteSpanTrainer(  # Changed. It sets up the model, the pre-tokenizer and the decoder itself.
        vocab_size=vocab_size,
        min_frequency=2,
        special_tokens=["<pad>", "</s>", "<unk>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
    )
    return trainer.train(files).backend_tokenizer  # Changed.


def use(tokenizer, file):
    """The same for both."""
    tokenizer.save(file)
    tokenizer = Tokenizer.from_file(file)
    ids = tokenizer.encode("Unstable molecules evaporate.").ids
    print(f"{Path(file).name}: {tokenizer.get_vocab_size():,} tokens; {tokenizer.decode(ids)!r} takes {len(ids)}.")
    return tokenizer


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("file", nargs="?", type=Path, help="UTF-8 text, with a blank line between documents")
parser.add_argument("--vocab-size", type=int, default=8000)
args = parser.parse_args()

texts = args.file.read_text("utf-8-sig").split("\n\n") if args.file else python_library()
held_out, training = texts[::10], [text for index, text in enumerate(texts) if index % 10]
with tempfile.TemporaryDirectory() as folder:
    corpus = Path(folder, "corpus.txt")
    corpus.write_text("\n\n".join(training), "utf-8")
    tokenizers = {
        "BPE": use(before([str(corpus)], args.vocab_size), f"{folder}/before.json"),
        "ByteSpan": use(after([str(corpus)], args.vocab_size), f"{folder}/after.json"),
    }
# BpeTrainer reads a file by lines, and cuts by GPT-2's pattern. `bytespan demo` compares like with like.
print(f"\n{format_table(compare(tokenizers, held_out, against='BPE'))}")
