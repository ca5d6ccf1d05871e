"""Convert a model that has a ByteSpan tokenizer with llama.cpp's own converter.

    python examples/convert_to_gguf.py path/to/llama.cpp my-model --outfile my-model.gguf

The first argument is a checkout of llama.cpp, and the rest go to its convert_hf_to_gguf.py. That script refuses every
vocabulary that it does not know, so this replaces its `set_vocab` with the fields that `export` writes.
"""

import sys
import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path

from bytespan_hf import ByteSpanError, export

if len(sys.argv) < 3 or not Path(sys.argv[1], "convert_hf_to_gguf.py").is_file():
    sys.exit(__doc__)
sys.path.insert(0, sys.argv.pop(1))
# In this order, since the converter chooses the gguf package of its own checkout.
converter, gguf = import_module("convert_hf_to_gguf"), import_module("gguf")


def set_vocab(fields, model):
    tokens, types = (fields[key][0] for key in (gguf.Keys.Tokenizer.LIST, gguf.Keys.Tokenizer.TOKEN_TYPE))
    rows = model.hparams.get("vocab_size", len(tokens))
    if rows < len(tokens):
        sys.exit(f"error: The tokenizer has {len(tokens):,} tokens, but the model has only {rows:,}.")
    # Embeddings are often padded. No text has the byte 0xff, so these tokens never match.
    types += [gguf.TokenType.UNUSED] * (rows - len(tokens))
    tokens += [rf"\xff[PAD{index}]" for index in range(len(tokens), rows)]
    for key, (value, kind) in fields.items():
        model.gguf_writer.add_key_value(key, value, kind)


def init_with_our_vocabulary(model, folder, *arguments, **options):
    # This comes first, so that a tokenizer is refused before any weights are read.
    with tempfile.TemporaryDirectory() as scratch:
        (file,) = export(folder, "gguf", Path(scratch, "vocabulary.gguf"))["files"]
        fields = {
            key: (field.contents(), field.types[0])
            for key, field in gguf.GGUFReader(file).fields.items()
            if key.startswith("tokenizer.")
        }
    original_init(model, folder, *arguments, **options)
    model.set_vocab = partial(set_vocab, fields, model)


original_init, converter.ModelBase.__init__ = converter.ModelBase.__init__, init_with_our_vocabulary
try:
    converter.main()
except ByteSpanError as error:
    sys.exit(f"error: {error}")
