"""The tokenizer that training returns behaves, saves and reloads like a stock one."""

import copy
import json
import pickle

import pytest
from tokenizers import AddedToken
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from bytespan_hf import ByteSpanError, ByteSpanTrainer

SPECIALS = ["<pad>", AddedToken("<eos>", lstrip=True, special=True), "<user>", "<image>"]


def wrapped(add_prefix_space=False):
    options = {"special_tokens": SPECIALS, "continuing_subword_prefix": "", "add_prefix_space": add_prefix_space}
    return ByteSpanTrainer(260, show_progress=False, **options).train_from_dataset([{"text": "a", "surprisal": [1]}])


def pre_tokenizer_of(backend):
    return json.loads(backend.to_str())["pre_tokenizer"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("add_prefix_space", [False, True])
def test_reloads_as_a_stock_tokenizer_with_the_same_behaviour(tmp_path, add_prefix_space):
    tokenizer = wrapped(add_prefix_space)
    tokenizer.save_pretrained(tmp_path)
    loaded = AutoTokenizer.from_pretrained(tmp_path)
    assert type(loaded) is PreTrainedTokenizerFast and isinstance(tokenizer, PreTrainedTokenizerFast)
    assert pre_tokenizer_of(loaded.backend_tokenizer) == pre_tokenizer_of(tokenizer.backend_tokenizer)
    for each in (tokenizer, loaded):
        encoded = each("hello ! it 's <eos>")
        assert list(encoded) == ["input_ids", "attention_mask"]
        assert each.decode(encoded["input_ids"]) == " " * add_prefix_space + "hello ! it 's<eos>"
        assert (each.pad_token_id, each.eos_token_id, len(each)) == (0, 1, 260)
        assert "<user>" in each.all_special_tokens


def test_config_is_the_one_that_both_major_versions_read(tmp_path):
    tokenizer = wrapped()
    tokenizer.save_pretrained(tmp_path / "first")
    named = type(tokenizer).from_pretrained(tmp_path / "first", extra_special_tokens={"image_token": "<image>"})
    named.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "tokenizer_config.json").read_text())
    assert list(config.pop("added_tokens_decoder")) == ["0", "1", "2", "3"]
    for guard in ("gguf_file", "merges", "model"):
        del config[guard]
    assert config == {
        "add_prefix_space": False,
        "additional_special_tokens": ["<user>", "<image>"],
        "clean_up_tokenization_spaces": False,
        "eos_token": "<eos>",
        "extra_special_tokens": {"image_token": "<image>"},
        "image_token": "<image>",
        "model_input_names": ["input_ids", "attention_mask"],
        "model_max_length": int(1e30),
        "pad_token": "<pad>",
        "tokenizer_class": "PreTrainedTokenizerFast",
    }
    assert AutoTokenizer.from_pretrained(tmp_path).image_token_id == 3


def test_later_changes_are_saved(tmp_path):
    tokenizer = wrapped()
    tokenizer.add_special_tokens({"bos_token": "<bos>"})
    tokenizer.chat_template, tokenizer.model_max_length = "{{ messages[0].content }}", 512
    tokenizer.save_pretrained(tmp_path)
    loaded = AutoTokenizer.from_pretrained(tmp_path)
    assert (loaded.bos_token_id, loaded.model_max_length, loaded.chat_template) == (260, 512, tokenizer.chat_template)
    assert "261 tokens" in (tmp_path / "README.md").read_text()


def test_files_of_an_earlier_tokenizer_in_the_folder_have_no_effect(tmp_path):
    (tmp_path / "special_tokens_map.json").write_text('{"eos_token": "</s>"}')
    (tmp_path / "added_tokens.json").write_text('{"<old>": 260}')
    with pytest.warns(UserWarning, match="also holds"):
        wrapped().save_pretrained(tmp_path)
    loaded = AutoTokenizer.from_pretrained(tmp_path)
    assert (loaded.eos_token, len(loaded)) == ("<eos>", 260)


def test_copies_save_the_same_bytes(tokenizer, tmp_path):
    tokenizer.save_pretrained(tmp_path / "original")
    for name, other in {"pickled": pickle.loads(pickle.dumps(tokenizer)), "copied": copy.deepcopy(tokenizer)}.items():
        other.save_pretrained(tmp_path / name)
        assert contents(tmp_path / name) == contents(tmp_path / "original")
        other.add_tokens(["brandnew"])
        assert len(other) == len(tokenizer) + 1


def test_failed_save_leaves_the_earlier_one(tokenizer, tmp_path):
    wrapped().save_pretrained(tmp_path)
    before = contents(tmp_path)
    unsavable = copy.deepcopy(tokenizer)
    unsavable.init_kwargs["note"] = object()
    with pytest.raises(TypeError, match="JSON serializable"):
        unsavable.save_pretrained(tmp_path)
    with pytest.raises(ByteSpanError, match="it is a file"):
        tokenizer.save_pretrained(tmp_path / "README.md")
    assert contents(tmp_path) == before
