"""A tokenizer for a chat and code model, from its corpus to its training data.

python examples/chat_and_code.py --prose web/ --code my-project/ --chats chats.jsonl --output chat
"""

import argparse
from pathlib import Path

from bytespan_hf import ByteSpanTrainer, audit, read_files, tokenize_files

CHATML = """
{%- for message in messages -%}
    {{ '<|im_start|>' + message.role + '\n' + (message.content or '') }}
    {%- for call in message.tool_calls or [] -%}
        {{ '<tool_call>' + call.function | tojson + '</tool_call>' }}
    {%- endfor -%}
    {{ '<|im_end|>\n' }}
{%- endfor -%}
{%- if add_generation_prompt -%}
    {{ '<|im_start|>assistant\n' }}
{%- endif -%}
"""

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
for source in ("prose", "code", "chats"):
    parser.add_argument(f"--{source}", nargs="+", required=True, metavar="PATH")
parser.add_argument("--vocab-size", type=int, default=250 * 128, help="GPUs are quickest with a multiple of 128")
parser.add_argument("--output", type=Path, default="chat")
args = parser.parse_args()

trainer = ByteSpanTrainer(
    args.vocab_size,
    continuing_subword_prefix="",
    group_weights={"prose": 2, "code": 1, "chats": 1},
    max_digits=1,
    special_tokens=["<|endoftext|>", "<|padding|>", "<|im_start|>", "<|im_end|>"],
    eos_token="<|im_end|>",
    # These are not special, so a server still sees them when it decodes a reply.
    added_tokens=["<tool_call>", "</tool_call>"],
    reserved_tokens=62,
    min_documents=3,
)
tokenizer = trainer.train({"prose": args.prose, "code": args.code, "chats": args.chats})
tokenizer.chat_template = CHATML
tokenizer.save_pretrained(args.output / "tokenizer")

result = audit(tokenizer, read_files([*args.prose, *args.code, *args.chats]))
result.save(args.output / "audit.csv")
print(result, end="\n\n")

# In pretraining a document ends with <|endoftext|>, and no text may pose as the end of a turn.
options = {"eos_token": "<|endoftext|>", "split_special_tokens": True}
for name, files in (("prose", args.prose), ("code", args.code)):
    print(tokenize_files(tokenizer, files, args.output / name, **options), end="\n\n")

chat = [{"role": "user", "content": "What is 12 + 30?"}]
print(tokenizer.tokenize(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)))
