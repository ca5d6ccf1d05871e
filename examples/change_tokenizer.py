"""Move a pretrained causal model to a new tokenizer, and tune it briefly. Needs the `lm` extra.

python examples/change_tokenizer.py distilbert/distilgpt2 corpus.txt --held-out held_out.txt --vocab-size 16000

The model's own tokenizer must be byte-level, as those of GPT-2, Llama 3 and Qwen are.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.convert_slow_tokenizer import bytes_to_unicode

from bytespan_hf import ByteSpanTrainer, Encoder, read_files

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("model")
parser.add_argument("files", nargs="+")
parser.add_argument("--held-out", nargs="+", required=True)
parser.add_argument("--vocab-size", type=int, default=16_000)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--batch-size", type=int, default=8)
parser.add_argument("--context", type=int, default=128)
parser.add_argument("--learning-rate", type=float, default=2e-4)
parser.add_argument("--held-out-passages", type=int, default=200)
parser.add_argument("--control", action="store_true", help="also tune the model with its own tokenizer")
parser.add_argument("--output", type=Path, default="moved-lm")
args = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"


def some_texts(files, most_characters):
    texts, size = [], 0
    for rows in read_files(files).read(["text"]):
        texts += filter(None, rows.table["text"].to_pylist())
        size += rows.table["text"].nbytes
        if size > most_characters:
            break
    return texts


def bits_per_byte(model, tokenizer, passages):
    """Every model reads the same passages, each after the EOS, so that tokenizers can be compared."""
    model.eval()
    nats = 0.0
    for ids in tokenizer(passages, add_special_tokens=False).input_ids:
        inputs = torch.tensor([[tokenizer.eos_token_id, *ids]], device=device)
        with torch.no_grad():
            nats += model(inputs, labels=inputs).loss.item() * len(ids)
    return nats / math.log(2) / len("".join(passages).encode())


def tune(model, tokenizer, texts):
    documents = tokenizer(texts, add_special_tokens=False, verbose=False).input_ids
    ids = np.concatenate([[*document, tokenizer.eos_token_id] for document in documents])
    optimizer = torch.optim.AdamW(model.parameters(), args.learning_rate)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, args.learning_rate, args.steps + 1, pct_start=0.1)
    torch.manual_seed(0)
    model.train()
    for _ in range(args.steps):
        starts = torch.randint(len(ids) - args.context, (args.batch_size,)).tolist()
        inputs = torch.tensor(np.stack([ids[start : start + args.context] for start in starts]), device=device)
        model(inputs, labels=inputs).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


def move(model, old, new):
    """Each new token's rows start as the mean of the rows of the old tokens that spell it."""
    encoder, spelling = Encoder(new), bytes_to_unicode()
    pieces = []
    for index in range(len(new)):
        if index in new.added_tokens_decoder:
            pieces.append([old.get_added_vocab().get(new.convert_ids_to_tokens(index), old.eos_token_id)])
            continue
        # The old model is asked directly, since a token may hold a part of a character.
        spelled = "".join(spelling[byte] for byte in encoder.decode_single_token_bytes(index))
        pieces.append([token.id for token in old.backend_tokenizer.model.tokenize(spelled)])

    def rows():
        output = model.get_output_embeddings()
        return [model.get_input_embeddings().weight, output.weight, *([] if output.bias is None else [output.bias])]

    with torch.no_grad():
        means = [torch.stack([weights[ids].mean(dim=0) for ids in pieces]) for weights in rows()]
        model.resize_token_embeddings(len(new), mean_resizing=False)
        for weights, mean in zip(rows(), means, strict=True):
            weights.copy_(mean)
    for config in (model.config, model.generation_config):
        config.bos_token_id = config.eos_token_id = new.eos_token_id
        config.pad_token_id = new.pad_token_id


old = AutoTokenizer.from_pretrained(args.model)
if old.eos_token is None or not set(bytes_to_unicode().values()) <= old.get_vocab().keys():
    parser.error(f"The tokenizer of {args.model} must have an EOS, and a token for every byte as GPT-2 spells them.")
special_tokens = [old.eos_token, "<|padding|>"]
trainer = ByteSpanTrainer(
    args.vocab_size, continuing_subword_prefix="", special_tokens=special_tokens, eos_token=old.eos_token
)
new = trainer.train(args.files)

texts = some_texts(args.files, 20 * args.steps * args.batch_size * args.context)
length = 3 * args.context
held_out = some_texts(args.held_out, 10**7)
passages = [text[start : start + length] for text in held_out for start in range(0, len(text), length)]
passages = passages[:: max(1, len(passages) // args.held_out_passages)][: args.held_out_passages]
size = len("".join(passages).encode())
old_tokens, new_tokens = (sum(map(len, each(passages, add_special_tokens=False).input_ids)) for each in (old, new))
print(f"{size:,} held-out bytes take {old_tokens:,} old tokens and {new_tokens:,} new ones. Bits per byte:")
print(f"  Uniform guessing:            {new_tokens * math.log2(len(new)) / size:.3f}")

model = AutoModelForCausalLM.from_pretrained(args.model).float().to(device)
print(f"  The model as it was:         {bits_per_byte(model, old, passages):.3f}")
move(model, old, new)
print(f"  New tokenizer:               {bits_per_byte(model, new, passages):.3f}")
tune(model, new, texts)
print(f"  New tokenizer, after tuning: {bits_per_byte(model, new, passages):.3f}")
model.save_pretrained(args.output)
new.save_pretrained(args.output)

if args.control:
    # Tuning also adapts the model to this kind of text, whichever tokenizer it has.
    model = AutoModelForCausalLM.from_pretrained(args.model).float().to(device)
    tune(model, old, texts)
    print(f"  Old tokenizer, after tuning: {bits_per_byte(model, old, passages):.3f}")
