"""Write the sample cards in model_cards/ from a real run on the library that comes with Python.

    python examples/make_model_cards.py

Each is the README.md that saving a model, a stats dataset or a tokenizer writes. The text belongs to the Python
Software Foundation, and changes a little with each release of Python, as do the figures.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from bytespan_hf import ByteSpanTrainer, NgramLM, evaluate, read_files, score_files, split_corpus
from bytespan_hf.corpus.demo_text import python_library
from bytespan_hf.evaluation import train_baselines

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--output", type=Path, default=Path(__file__).parent.parent / "model_cards")
parser.add_argument("--vocab-size", type=int, default=8000)
args = parser.parse_args()

with tempfile.TemporaryDirectory() as scratch:
    work = Path(scratch)
    subsets = split_corpus(python_library())
    files = {name: str(work / f"{name}.parquet") for name in subsets}
    for name, file in files.items():
        subsets[name].to_parquet(file)

    NgramLM.fit(read_files(files["model"])).save_pretrained(work / "model")
    score_files(files["tokenizer"], work / "dataset", work / "model")
    tokenizer = ByteSpanTrainer(vocab_size=args.vocab_size).train([work / "dataset"])
    baselines = train_baselines(read_files(files["tokenizer"]), args.vocab_size, stock=True)
    name, bpe = next(iter(baselines.items()))  # The best stock BPE comes first.
    scores = evaluate(
        tokenizer, read_files(files["evaluation"]), lm_texts=read_files(files["model"]), baseline={name: bpe}
    )
    tokenizer.save_pretrained(work / "tokenizer", evaluation=scores)

    args.output.mkdir(parents=True, exist_ok=True)
    for kind in ("model", "dataset", "tokenizer"):
        print(shutil.copyfile(work / kind / "README.md", args.output / f"{kind}.md"))
