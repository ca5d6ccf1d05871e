"""Naming a reserved token changes nothing else."""

import pytest
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, name_reserved_tokens


@pytest.mark.parametrize(
    "settings", [{"chat_template": "chatml"}, {"superwords": True}, {"pre_tokenizer": r"regex:\S+"}]
)
def test_a_named_token_keeps_its_id(texts, tmp_path, settings):
    tokenizer = ByteSpanTrainer(700, reserved_tokens=3, show_progress=False, **settings).train_from_iterator(texts[:9])
    assert name_reserved_tokens(tokenizer, "<|thínk|>", tmp_path / "a") == {"<|thínk|>": 697}
    assert name_reserved_tokens(tmp_path / "a", ["<tool>"], tmp_path / "b", special=False) == {"<tool>": 698}
    named, text = AutoTokenizer.from_pretrained(tmp_path / "b"), "<|thínk|><tool><|reserved_2|>"
    assert (len(named), named.encode(text), named.decode([697, 698, 699])) == (700, [697, 698, 699], text)
    assert named.decode([697, 698, 699], skip_special_tokens=True) == "<tool>"
    assert named.encode(texts[0]) == tokenizer.encode(texts[0])
    assert (named.chat_template, named.eos_token) == (tokenizer.chat_template, tokenizer.eos_token)
    name_reserved_tokens(named, "<|last|>", tmp_path / "c")
    as_text = AutoTokenizer.from_pretrained(tmp_path / "c", split_special_tokens=True).encode("<|last|>")
    assert 699 not in as_text and as_text == Encoder(tmp_path / "c").encode_ordinary("<|last|>")


def test_what_cannot_be_named_is_refused(texts, tmp_path):
    ByteSpanTrainer(600, reserved_tokens=2, show_progress=False).train_to_folder(__file__, tmp_path / "a")
    for names, output, cause in [
        (["<a>", "<b>", "<c>"], "b", "2 reserved tokens left"),
        (["<a>", "<a>"], "b", "not yet a token"),
        ("<|endoftext|>", "b", "not yet a token"),
        ("Ġzzz", "b", "spells the bytes"),
        ("<a>", "a", "one of the inputs"),
    ]:
        with pytest.raises(ByteSpanError, match=cause):
            name_reserved_tokens(tmp_path / "a", names, tmp_path / output)
    assert not (tmp_path / "b").exists()
