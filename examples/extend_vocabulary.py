"""Extend a model's tokenizer to a new domain, and carry its embeddings over. Needs the `lm` extra.

    python examples/extend_vocabulary.py small-lm domain.txt --new-tokens 2000

The model's folder must hold a tokenizer from ByteSpanTrainer. Train the result further on the new text before using it.
"""

import argparse
import json
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from bytespan_hf import ByteSpanTrainer

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("model")
parser.add_argument("files", nargs="+")
parser.add_argument("--new-tokens", type=int, default=2000)
parser.add_argument("--settings", type=json.loads, default={}, help="the old trainer's arguments, if it had any")
parser.add_argument("--output", type=Path, default="extended-lm")
args = parser.parse_args()

old = AutoTokenizer.from_pretrained(args.model)
new = ByteSpanTrainer(len(old) + args.new_tokens, required_tokens=old, **args.settings).train(args.files)

# The old tokens keep their ids, so only the new rows need values.
model = AutoModelForCausalLM.from_pretrained(args.model)
model.resize_token_embeddings(len(new), mean_resizing=False)
inputs, outputs = model.get_input_embeddings().weight, model.get_output_embeddings().weight

# Each starts as the mean of the old tokens that used to spell it. WordPiece finds those in the token's own spelling.
wordpiece = old.backend_tokenizer.model
prefix = wordpiece.continuing_subword_prefix
with torch.no_grad():
    for index in range(len(old), len(new)):
        token = new.convert_ids_to_tokens(index)
        if prefix and token.startswith(prefix):
            # After a byte that begins no longer token, all of the pieces have the prefix.
            pieces = wordpiece.tokenize("ÿ" + token.removeprefix(prefix))[1:]
        else:
            pieces = wordpiece.tokenize(token)
        old_ids = [piece.id for piece in pieces]
        inputs[index], outputs[index] = inputs[old_ids].mean(dim=0), outputs[old_ids].mean(dim=0)

model.save_pretrained(args.output)
new.save_pretrained(args.output)
print(f"Saved a model with {len(new) - len(old):,} more tokens to {args.output}")
