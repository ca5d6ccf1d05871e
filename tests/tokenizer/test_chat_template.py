import json

import pytest
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer

CALL = {"type": "function", "function": {"name": "add", "arguments": {"a": 1}}}
CHAT = [
    {"role": "user", "content": [{"type": "text", "text": "Add one."}]},
    {"role": "assistant", "content": None, "tool_calls": [CALL]},
    {"role": "tool", "content": "2"},
    {"role": "assistant", "content": "It is 2."},
]
OWN = "{% for m in messages %}{% generation %}{{ m.content }}{% endgeneration %}\n{% endfor %}"


def trained(texts, **settings):
    return ByteSpanTrainer(900, show_progress=False, **settings).train_from_iterator(texts[:60])


def test_the_preset_marks_replies_and_ends_them_with_the_eos(texts):
    tokenizer = trained(texts, chat_template="ChatML")
    result = tokenizer.apply_chat_template(CHAT, return_dict=True, return_assistant_tokens_mask=True)
    call = '<tool_call>\n{"name": "add", "arguments": {"a": 1}}\n</tool_call><|im_end|>'
    assert tokenizer.decode(result["input_ids"]) == (
        f"<|im_start|>user\nAdd one.<|im_end|>\n<|im_start|>assistant\n{call}\n"
        "<|im_start|>tool\n2<|im_end|>\n<|im_start|>assistant\nIt is 2.<|im_end|>\n"
    )
    learned = [index for index, mask in zip(result["input_ids"], result["assistant_masks"], strict=True) if mask]
    assert tokenizer.decode(learned) == call + "It is 2.<|im_end|>"
    assert learned[-1] == tokenizer.eos_token_id
    assert len(tokenizer) == 900 and tokenizer.tokenize("assistant") == ["assistant"]
    prompt = tokenizer.apply_chat_template(CHAT[:1], tools=[CALL], tokenize=False, add_generation_prompt=True)
    assert json.dumps(CALL) in prompt and prompt.endswith("<|im_start|>assistant\n")


def test_a_chat_opens_as_any_other_text_does(texts):
    tokenizer = trained(texts, chat_template="chatml", bos_token="<s>", template="<s> $A")
    assert tokenizer.apply_chat_template(CHAT, tokenize=False).startswith("<s><|im_start|>user")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("own.jinja", OWN.encode()),
        ("windows.txt", OWN.replace("\n", "\r\n").encode("utf-16")),
        ("tokenizer_config.json", json.dumps({"chat_template": OWN}).encode()),
    ],
)
def test_a_file_is_saved_with_the_tokenizer(name, content, texts, tmp_path, run_cli):
    (tmp_path / name).write_bytes(content)
    (tmp_path / "text.txt").write_bytes("".join(texts[:60]).encode())
    arguments = ["--chat-template", tmp_path / name, "--vocab-size", 900, "-o", tmp_path / "out"]
    assert run_cli("train", tmp_path / "text.txt", *arguments).code == 0
    assert AutoTokenizer.from_pretrained(tmp_path / "out").chat_template == OWN


@pytest.mark.parametrize(
    ("given", "message"), [("llama", 'Give "chatml"'), ("{% for m in messages %}", "is not Jinja"), (3, "no template")]
)
def test_what_is_no_template_is_refused(given, message):
    with pytest.raises(ByteSpanError, match=message):
        ByteSpanTrainer(chat_template=given)


def test_a_marker_that_is_no_token_is_named():
    with pytest.warns(UserWarning, match=r"<\|turn\|>.*forge"):
        ByteSpanTrainer(chat_template="{{ '<|turn|>' + messages[0].content + '<|endoftext|>' }}")
