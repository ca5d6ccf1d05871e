"""A tokenizer for a chat and code model, from its corpus to its training data.

python examples/chat_and_code.py --prose web/ --code my-project/ --chats chats.jsonl --output chat
"""

import argparse
from pathlib import Path

from bytespan_hf import ByteSpanTrainer, tokenize_files

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
for source in ("prose", "code", "chats"):
    parser.add_argument(f"--{source}", nargs="+", required=True, metavar="PATH")
parser.add_argument("--vocab-size", type=int, default=250 * 128, help="GPUs are quickest with a multiple of 128")
parser.add_argument("--output", type=Path, default="chat")
args = parser.parse_args()

trainer = ByteSpanTrainer(
    args.vocab_size,
    # This brings the tokens of its turns, and makes <|im_end|> the EOS.
    chat_template="chatml",
    continuing_subword_prefix="",
    group_weights={"prose": 2, "code": 1, "chats": 1},
    max_digits=1,
    # These are not special, so a server still sees them when it decodes a reply.
    added_tokens=["<tool_call>", "</tool_call>"],
    reserved_tokens=62,
)
tokenizer = trainer.train({"prose": args.prose, "code": args.code, "chats": args.chats})
tokenizer.save_pretrained(args.output / "tokenizer")

# For Megatron or OLMo-core. Each document ends with the EOS, and the chats' shards have a mask of the replies.
for stage, files in (("pretraining", [*args.prose, *args.code]), ("fine-tuning", args.chats)):
    print(tokenize_files(tokenizer, files, args.output / stage, validation=0.01, shuffle=0), end="\n\n")

# TRL needs no shards. Give SFTTrainer the chats, processing_class=tokenizer, and SFTConfig(assistant_only_loss=True).
chat = [{"role": "user", "content": "What is 12 + 30?"}]
print(tokenizer.tokenize(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)))
