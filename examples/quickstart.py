"""Train a ByteSpan tokenizer, save it, and load it again with plain transformers.

    python examples/quickstart.py [FILES...]

With no files it trains on the library that comes with Python, so nothing is downloaded.
"""

import argparse

from transformers import AutoTokenizer

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.corpus.demo_text import python_library

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("files", nargs="*", help="text, JSON Lines, CSV or Parquet files")
parser.add_argument("--vocab-size", type=int, default=8000)
parser.add_argument("--output", default="quickstart-tokenizer")
args = parser.parse_args()

trainer = ByteSpanTrainer(vocab_size=args.vocab_size)
trained = trainer.train(args.files) if args.files else trainer.train_from_iterator(python_library())
trained.save_pretrained(args.output)

tokenizer = AutoTokenizer.from_pretrained(args.output)
ids = tokenizer("Unhashable objects are reinitialized automatically.")["input_ids"]
print(tokenizer.convert_ids_to_tokens(ids))
print(tokenizer.decode(ids))
