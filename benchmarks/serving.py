"""On how many documents the real llama.cpp and `tokenizers` 1.0 give a tokenizer's ids.

    make test-integration
    PYTHONPATH=tests/support python benchmarks/serving.py TOKENIZER CORPUS... 2> llama.log

A corpus is anything that `read_files` reads. The causes come from `export`, whose count must equal llama.cpp's.
"""

import argparse
import tempfile
from pathlib import Path

import consumers
from tokenizers import Tokenizer

from bytespan_hf import export, read_files

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("tokenizer", type=Path, help="a folder")
parser.add_argument("corpora", nargs="+")
parser.add_argument("--to", nargs="+", choices=["gguf", "tokenizers-1"], default=["gguf", "tokenizers-1"])
arguments = parser.parse_args()
tokenizer = Tokenizer.from_file(str(arguments.tokenizer / "tokenizer.json"))

with tempfile.TemporaryDirectory() as scratch, consumers.reader("tokenizers-1", "tokenizers", "1.0") as version_1:
    folder, file = Path(scratch, "tokenizers-1"), Path(scratch, "vocabulary.gguf")
    if "tokenizers-1" in arguments.to:
        export(arguments.tokenizer, "tokenizers-1", folder)
    for corpus in arguments.corpora:
        texts = [text for rows in read_files(corpus).read(["text"]) for text in rows.table["text"].to_pylist() if text]
        own = [encoding.ids for encoding in tokenizer.encode_batch_fast(texts)]
        print(f"{corpus}: {len(texts):,} documents")
        if "tokenizers-1" in arguments.to:
            same = sum(ids == theirs for ids, (theirs, _) in zip(own, version_1(folder, texts), strict=True))
            print(f"  tokenizers 1.0: {len(texts) - same:,} differ")
        if "gguf" in arguments.to:
            result = export(arguments.tokenizer, "gguf", file, texts=texts)
            llama = consumers.LlamaVocabulary(file)
            same = sum(ids == llama.encode(text) for ids, text in zip(own, texts, strict=True))
            print(f"  llama.cpp: {len(texts) - same:,} differ; export says {len(texts) - result['agreeing']:,}")
            for cause, found in result["differences"].items():
                print(f"    {found['documents']:,}: {cause}, as in {found['example']!r}")
